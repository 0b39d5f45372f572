"""Gaussian orthant probabilities by randomised quasi-Monte Carlo (Genz 1992)."""

import math
from functools import cache

import numpy as np
from numba import njit
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import qmc

_BITS = 30
_REPLICATES = 8
_TINY = 1e-300


def log_orthant(
    upper: np.ndarray, covariance: np.ndarray, rng: np.random.Generator, points: int = 128
) -> tuple[float, float]:
    """log P(X ≤ upper) for a centred Gaussian X, and the variance of that estimate.

    Eight digital shifts of `points` Sobol points give independent, unbiased estimates of P.
    """
    size = len(upper)
    if size == 0:
        return 0.0, 0.0
    factor, bounds = _ordered_factor(covariance.copy(), upper.copy())
    shifts = rng.integers(2**_BITS, size=(size, _REPLICATES, 1))
    uniform = ((_sobol(size, points)[:, None] ^ shifts).reshape(size, -1) + 0.5) / 2**_BITS
    chances, normal = np.empty_like(uniform), np.empty_like(uniform)
    for k in range(size):
        ndtr(bounds[k] - factor[k, :k] @ normal[:k], out=chances[k])
        ndtri(uniform[k] * chances[k] + _TINY, out=normal[k])
    weights = np.log(chances + _TINY).sum(axis=0).reshape(_REPLICATES, points)
    value = logsumexp(weights) - math.log(weights.size)
    return float(value), float(np.exp(weights - value).mean(axis=1).var(ddof=1) / _REPLICATES)


@cache
def _sobol(size: int, points: int) -> np.ndarray:
    unit = qmc.Sobol(size, bits=_BITS, seed=0).random(points)
    return np.ascontiguousarray((unit.T * 2**_BITS).astype(np.int64))


@njit(cache=True, error_model="numpy")
def _ordered_factor(rest: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Cholesky factor that takes the tightest bound first, its rows divided by their diagonal.

    Each later bound is judged given the truncated means of the variables before it.
    """
    size = len(upper)
    factor, room, order = np.zeros((size, size)), upper.copy(), np.arange(size)
    floor = 1e-12 * np.diag(rest).max() + _TINY  # Smoothness 2 leaves no variance after two sites.
    for k in range(size):
        left = order[k:]
        tightness = room[left] / np.sqrt(np.maximum(np.diag(rest)[left], floor))
        best = k + np.argmin(tightness)
        order[k], order[best] = order[best], order[k]
        i, edge = order[k], max(tightness.min(), -30.0)
        factor[i, k] = math.sqrt(max(rest[i, i], floor))
        if rest[i, i] <= floor:
            continue
        mean = (
            -math.exp(-edge * edge / 2) * math.sqrt(2 / math.pi) / math.erfc(-edge / math.sqrt(2))
        )
        column = rest[i] / factor[i, k]
        for j in order[k + 1 :]:
            factor[j, k] = column[j]
            room[j] -= column[j] * mean
            for other in range(size):
                rest[j, other] -= column[j] * column[other]
    diagonal = np.diag(factor[order]).copy()
    return factor[order] / diagonal.reshape(size, 1), upper[order] / diagonal
