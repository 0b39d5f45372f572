from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tailfield as tf
from tailfield.products.resampling.bootstrap import Bootstrap
from tailfield.products.resampling.intervals import interval, variance_split
from tailfield.products.resampling.replicates import Resampler, replicate_record

SITES = tf.Sites.on_grid(4, 4)


@pytest.fixture(scope="module")
def fit():
    truth = tf.model("r-pareto", SITES, range=0.4, risk="max", warp="linear")
    data = tf.open(tf.simulate(truth, SITES, 600))
    data = replace(data, values=data.values**0.1, attrs={}, labels={"season": np.arange(600) // 30})
    return tf.fit(data, warp="linear")


def test_intervals_cover_a_biased_estimator():
    """exp(mean of 15 normals) is 1 in truth; both the data and the replicates are shifted up."""
    rng, shift = np.random.default_rng(0), 0.3
    data = rng.standard_normal((15, 4000))
    replicates = data[rng.integers(15, size=(30, 15))].mean(axis=1)
    low, high = interval("range", np.exp(data.mean(0) + shift), np.exp(replicates + 2 * shift), 15)
    assert 0.94 < np.mean((low < 1) & (high > 1)) < 0.975


def test_the_variance_split_finds_both_parts():
    rng, draws = np.random.default_rng(0), np.repeat(np.arange(3000), 4)
    values = 0.5 * rng.standard_normal(3000)[draws] + 2 * rng.standard_normal(12_000)
    assert variance_split(pd.Series(values), pd.Series(draws)) == pytest.approx((0.25, 4), abs=0.12)


def test_replicates_keep_blocks_whole_and_refit_the_margins(fit):
    replicate = Resampler(fit).refit(None, 0)
    assert (np.bincount(replicate.data.labels["season"]) % 30 == 0).all()
    assert len(np.unique(replicate.data.times)) < len(replicate.data) == 600
    assert not np.allclose(replicate.model.margins["scale"], fit.model.margins["scale"])
    assert len(Resampler(fit, block="1").groups) == 600


@pytest.mark.parametrize("draw", [None, 1])
def test_a_held_warp_does_not_move(fit, draw):
    held, free = (Resampler(fit, hold_warp=hold).refit(draw, 0).model for hold in (True, False))
    before = fit.model.geometry.points(SITES)
    assert held.geometry.points(SITES).equal(before)
    assert not free.geometry.points(SITES).allclose(before)
    assert held.parameters != fit.parameters


def test_a_failed_replicate_is_counted_and_shown(fit):
    resampler = Resampler(fit)
    outcomes = {(None, k): replicate_record(resampler, (None, k)) for k in range(3)}
    result = Bootstrap.of(resampler, outcomes | {(None, 3): "It rained."})
    assert list(result.replicates["error"]) == ["", "", "", "It rained."]
    assert result.metrics()["failed"] == 1 and "It rained." in result.warnings[0]


def test_the_command_extends_a_run_and_refuses_another(tailfield, fit):
    tf.save(fit, "fit")
    options = ["bootstrap", "fit", "--workers", "1", "--no-track", "--json"]
    tailfield(*options, "-B", "3")
    first = pd.read_parquet("bootstrap/replicates.parquet")
    ran = tailfield(*options, "-B", "6")
    assert "3 of 6 are stored" in ran.err
    table = pd.read_parquet("bootstrap/replicates.parquet")
    pd.testing.assert_frame_equal(table[:3], first)
    pd.testing.assert_frame_equal(table, tf.bootstrap(fit, 6).replicates)
    for name in ("range", "smoothness", "chi_mean"):
        low, high = ran.json["intervals"][name]
        assert low < table[name].median() < high
    assert tailfield(*options, "--seed", "1").refused("--force")
    nested = tailfield(*options, "--site-draws", "3", "-B", "2", "--force").json
    assert 0 <= nested["metrics"]["range_site_share"] <= 1
    assert list(pd.read_parquet("bootstrap/replicates.parquet")["site_draw"]) == [0, 0, 1, 1, 2, 2]
