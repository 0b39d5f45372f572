"""Triplewise χ: the chance that two sites are extreme, given that a third is.

No model is fitted to triples, so they check it afresh (Richards and Wadsworth 2021, §4.1).
"""

import numpy as np
import pandas as pd
import torch
from scipy import special
from scipy.integrate import quad_vec
from scipy.spatial import KDTree

from tailfield.data.memory.slices import bounded_slices
from tailfield.data.space.sites import Sites
from tailfield.diagnostics.madogram import sites_apart
from tailfield.models.margins.rank import uniform_scores
from tailfield.models.model import Model
from tailfield.models.processes import InvertedBrownResnick, Process, RPareto

_CANDIDATES = 500
_NEIGHBOURS = 16
_WIDEST_ANGLE = np.radians(35)


def transects(sites: Sites, northward: bool, count: int = 30, seed: int = 0) -> np.ndarray:
    """Up to `count` rows of three adjacent sites that run west to east, or south to north."""
    middle = np.random.default_rng(seed).permutation(len(sites))[:_CANDIDATES]
    points = sites.cartesian()
    _, near = KDTree(points).query(points[middle], np.arange(1, min(_NEIGHBOURS, len(sites)) + 1))
    along, across = sites_apart(sites, middle[:, None], near)[:: -1 if northward else 1]
    aligned = np.abs(across) < np.tan(_WIDEST_ANGLE) * np.abs(along)
    before, after = aligned & (along < 0), aligned & (along > 0)
    rows = np.arange(len(middle))
    triples = np.column_stack([near[rows, before.argmax(1)], middle, near[rows, after.argmax(1)]])
    triples = triples[before.any(axis=1) & after.any(axis=1)][:count]
    return triples[np.argsort(triples[:, 1])]


def empirical_triplewise(
    values: np.ndarray,
    triples: np.ndarray,
    q: float,
    mean_block: float = 1.0,
    replicates: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """`chi` at the level q for each triple, with a 95% stationary-bootstrap `low` and `high`."""
    used, index = np.unique(triples, return_inverse=True)
    scores = uniform_scores(values[:, used])
    seen, above = (flags[:, index.reshape(-1, 3)] for flags in (~np.isnan(scores), scores > q))
    counts = np.hstack([above.all(axis=2), above.mean(axis=2) * seen.all(axis=2)])
    rng, sums = np.random.default_rng(seed), [counts.sum(axis=0, keepdims=True)]
    for chunk in bounded_slices(replicates, len(values), size=2**19):
        size = chunk.stop - chunk.start
        sums.append(stationary_weights(len(values), size, mean_block, rng) @ counts)
    joint, single = np.hsplit(np.vstack(sums), 2)
    chi = pd.DataFrame(joint) / single
    low, high = chi.iloc[1:].quantile([0.025, 0.975]).to_numpy()
    return pd.DataFrame({"chi": chi.iloc[0], "low": low, "high": high})


def stationary_weights(
    n_times: int, replicates: int, mean_block: float, rng: np.random.Generator
) -> np.ndarray:
    """How often each replicate takes each time, in circular blocks of geometric length
    (Politis and Romano 1994)."""
    fresh = rng.random((replicates, n_times)) < 1 / mean_block
    fresh[:, 0] = True
    begins = np.flatnonzero(fresh)
    shifts = np.repeat(rng.integers(n_times, size=len(begins)), np.diff(begins, append=fresh.size))
    times = (np.arange(n_times) + shifts.reshape(fresh.shape)) % n_times
    cells = times + n_times * np.arange(replicates)[:, None]
    return np.bincount(cells.ravel(), minlength=fresh.size).reshape(fresh.shape).astype(float)


def model_triplewise(
    model: Model, sites: Sites, triples: np.ndarray, q: float | None = None
) -> np.ndarray:
    """The model's triplewise χ_q, or its limit 3 − θ₁₂ − θ₁₃ − θ₂₃ + θ₁₂₃ where q is None."""
    process, gamma = model.process, _sides(model, sites, triples)
    theta, theta3 = process.theta(torch.from_numpy(gamma)).numpy(), _theta3(process, gamma)
    if isinstance(process, InvertedBrownResnick):
        return np.zeros(len(triples)) if q is None else (1 - q) ** (theta3 - 1)
    if q is None or isinstance(process, RPareto):
        return np.maximum(3 - theta.sum(axis=1) + theta3, 0)
    return (1 - 3 * q + (q**theta).sum(axis=1) - q**theta3) / (1 - q)


def _sides(model: Model, sites: Sites, triples: np.ndarray) -> np.ndarray:
    """γ of the side that faces each corner of each triple."""
    return model.geometry.pairs(sites, np.roll(triples, 1, axis=1), np.roll(triples, 2, axis=1))


def _theta3(process: Process, facing: np.ndarray) -> np.ndarray:
    """A sum over corners of bivariate probabilities: normal for Brown–Resnick (Huser and Davison
    2013), and Student's t for the extremal-t, of which Schlather's has one degree of freedom."""
    facing = np.maximum(facing, 1e-100)
    a, b = np.roll(facing, 1, axis=1), np.roll(facing, 2, axis=1)
    if not process.correlated:
        correlation = (a + b - facing) / (2 * np.sqrt(a * b))
        return _bivariate_cdf(np.sqrt(a / 2), np.sqrt(b / 2), correlation, np.inf).sum(axis=1)
    df = process.summary().get("df", 1.0) + 1
    correlation = (a + b - a * b - facing) / np.sqrt(a * (2 - a) * b * (2 - b))
    h, k = (np.sqrt(df * gamma / (2 - gamma)) for gamma in (a, b))
    return _bivariate_cdf(h, k, correlation, df).sum(axis=1)


def _bivariate_cdf(h: np.ndarray, k: np.ndarray, correlation: np.ndarray, df: float) -> np.ndarray:
    """P(X ≤ h, Y ≤ k) for h, k ≥ 0, integrated down from correlation 1 (Genz 2004).

    It holds at correlations of ±1, which sites in a line have under Smith's model.
    """
    span = np.arccos(np.clip(correlation, -1, 1))

    def slope(fraction: float) -> np.ndarray:
        angle = np.clip(fraction * span, 1e-100, np.pi - 1e-7)
        form = ((h - k) / np.sin(angle)) ** 2 + 2 * h * k / (1 + np.cos(angle))
        return span * (np.exp(-form / 2) if df == np.inf else (1 + form / df) ** (-df / 2))

    integral = quad_vec(slope, 0, 1, epsabs=1e-10, norm="max")[0]
    return special.stdtr(df, np.minimum(h, k)) - integral / (2 * np.pi)
