import numpy as np
import pytest

import tailfield as tf
from tailfield.diagnostics.comparison.by_sites import Comparison, Scored, compare
from tailfield.estimators.defaults import resolve


@pytest.mark.parametrize(("sketch_loss", "searched"), [(0.95, False), (0.85, True), (np.nan, True)])
def test_regions_are_searched_on_many_sites_only_if_a_sketch_is_promising(sketch_loss, searched):
    data = tf.Observations.from_values(np.ones((20, 441)), tf.Sites.on_grid(21, 21))
    base = resolve(tf.FitSpec(process="brown-resnick", margins="none"), data)
    changes = {"stationary": {}, "arch3": {"warp": "arch3"}, "regions": {"regions": 25}}
    specs = {name: base.replace(**change) for name, change in changes.items()}

    def known_losses(_, comparison, trials):
        regions = 0.7 if comparison.specs["regions"].merge else sketch_loss
        losses = {"stationary": 1.0, "arch3": 0.8, "regions": regions}
        return [Scored(losses[trial.name]) for trial in trials]

    verdict = compare(Comparison(data, specs), known_losses)
    assert verdict.best == ("regions" if searched else "arch3")
    assert verdict.specs["regions"].merge == searched
