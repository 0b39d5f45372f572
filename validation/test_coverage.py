"""Do the default 95% intervals cover the truth when there is a warp to estimate?"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tailfield.data.space.sites import Sites
from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.families.known_models import make_model
from tailfield.products.resampling.intervals import interval
from tailfield.products.resampling.replicates import Resampler
from tailfield.simulators.sampling import simulate
from validation.data_sets import over_data_sets

pytestmark = pytest.mark.alone

DATA_SETS, REPLICATES = 100, 25
# The risk and the number of simulated rows, and the options of the fit.
DESIGNS = {
    "events": ("sum", 250, {}),
    "margins": ("max", 2000, {"margins": "gpd"}),
}


def one_data_set(design, seed):
    """Each data set has its own 60 sites and its own warp of architecture 3."""
    risk, rows, options = DESIGNS[design]
    sites = Sites.from_coords(np.random.default_rng(seed).random((60, 2)))
    truth = make_model("r-pareto", sites, 0.2, 1.0, risk=risk, warp="arch3", warp_seed=seed)
    data = simulate(truth, sites, rows, seed)
    if "margins" in options:
        data = replace(data, values=data.values**0.1, attrs={})
    resampler = Resampler(fit(data, FitSpec(warp="arch3", **options)), seed)
    models = [resampler.refit(None, number).model for number in range(REPLICATES)]
    return [resampler.summary(model) for model in (truth, resampler.fit.model, *models)]


def checks(summaries, rows):
    table = pd.DataFrame(summaries)
    for name, (truth, estimate, *replicates) in table.items():
        bounds = {
            "default": interval(name, estimate, np.array(replicates), rows),
            "percentile": np.quantile(replicates, [0.025, 0.975], method="weibull"),
        }
        for method, (low, high) in bounds.items():
            covered, width = low <= truth <= high, high - low
            yield name, method, covered, width, estimate - truth, np.mean(replicates) - estimate


@pytest.mark.parametrize("design", DESIGNS)
def test_default_intervals_cover(design):
    results = over_data_sets(one_data_set, design, DATA_SETS, design)
    rows = [row for result in results for row in checks(result, DESIGNS[design][1])]
    columns = ["quantity", "method", "coverage", "width", "bias", "bootstrap_bias"]
    means = pd.DataFrame(rows, columns=columns).groupby(["method", "quantity"]).mean()
    print(f"\n{design}\n{means.round(4)}")
    assert len(rows) == 8 * DATA_SETS
    coverage = means["coverage"]["default"]
    assert len(coverage) == 4 and (coverage >= 0.90).all()
    # On events the range's interval is too wide, as the manual says.
    assert (coverage.drop(["range"] * (design == "events")) <= 0.98).all()
