"""Over 200 simulated data sets, the sandwich's 95% intervals hold the truth 90–98% of the time."""

from dataclasses import replace

import numpy as np
import pytest

from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate
from tests.estimators.pairwise.cases import scattered

REPEATS = 200
SITES = scattered(20)
SEASONS, DAYS = 40, 30


def maxima(model, seed):
    return simulate(model, SITES, 100, seed)


def seasons(model, seed):
    """Moving maxima over three days keep each day's law, and tie the days of a season together."""
    shocks = simulate(model, SITES, SEASONS * (DAYS + 2), seed)
    inverted = model.process.scale == "exponential"
    frechet = (1 / shocks.values if inverted else shocks.values).reshape(SEASONS, DAYS + 2, -1)
    days = np.lib.stride_tricks.sliding_window_view(frechet, 3, axis=1).max(axis=-1) / 3
    values = days.reshape(SEASONS * DAYS, -1)
    values[np.random.default_rng(seed).random(values.shape) < 0.1] = np.nan
    times = np.arange(len(values))
    values = 1 / values if inverted else values
    return replace(shocks, values=values, times=times, labels={"season": times // DAYS})


def coverage(process, draw, truth, **options):
    """The share of intervals that hold each parameter. A missing interval is a miss."""
    model, spec = make_model(process, SITES, 0.3, **truth), FitSpec(process=process, **options)
    intervals = [fit(draw(model, seed), spec).intervals for seed in range(REPEATS)]
    shares = {}
    for name, value in model.parameters.items():
        if any(name in found for found in intervals):
            ends = np.array([found.get(name, (np.nan, np.nan)) for found in intervals])
            shares[name] = float(np.mean((ends[:, 0] <= value) & (value <= ends[:, 1])))
    print(f"\n{process}, {draw.__name__}, {options}: {shares}")
    return shares


@pytest.mark.parametrize(
    ("process", "draw", "truth", "threshold"),
    [
        ("brown-resnick", maxima, {"smoothness": 1.0}, None),
        ("schlather", maxima, {"smoothness": 1.0}, None),
        ("smith", maxima, {"warp": "linear"}, None),
        ("brown-resnick", seasons, {"smoothness": 1.0}, 0.9),
        ("inverted-brown-resnick", seasons, {"smoothness": 1.0}, 0.9),
    ],
)
def test_intervals_cover_the_truth(process, draw, truth, threshold):
    shares = coverage(process, draw, truth, margins="none", threshold=threshold)
    assert len(shares) >= 2 and all(0.90 <= share <= 0.98 for share in shares.values())


def test_intervals_allow_for_fitted_gev_margins():
    shares = coverage("brown-resnick", maxima, {"smoothness": 1.0}, margins="gev")
    assert all(0.90 <= share <= 0.98 for share in shares.values())


@pytest.mark.parametrize(("draw", "threshold"), [(maxima, None), (seasons, 0.9)])
def test_with_rank_margins_they_fall_no_further_short_than_the_manual_says(draw, threshold):
    """On records this short the range's interval misses 90%. Ignoring the ranks gives 60%."""
    truth = {"smoothness": 1.0}
    shares = coverage("brown-resnick", draw, truth, margins="rank", threshold=threshold)
    assert all(0.84 <= share <= 0.98 for share in shares.values())
