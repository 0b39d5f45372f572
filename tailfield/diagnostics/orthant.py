"""Gaussian orthant probabilities by tilted quasi-Monte Carlo (Genz 1992; Botev 2017)."""

import math
from functools import lru_cache

import numpy as np
from numba import njit
from scipy.special import log_ndtr, logsumexp
from scipy.stats import qmc

from tailfield.diagnostics.normal_tables import normal_cdf, normal_quantile

_BITS = 30
_REPLICATES, POINTS = 4, 1024
_BATCH = 64
_TINY = 1e-300
_NEWTON_STEPS = 40


def log_orthant(
    upper: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    points: int = POINTS,
    tilted: bool = True,
) -> tuple[float, float]:
    """log P(X ≤ upper) for a centred Gaussian X, and the variance of that estimate.

    Four digital shifts of `points` Sobol points give independent, unbiased estimates of P. Tilting
    pays where some bounds lie far below the mean.
    """
    size = len(upper)
    if size == 0:
        return 0.0, 0.0
    factor, bounds = _ordered_factor(covariance.copy(), upper.copy())
    tilt = _minimax_tilt(factor, bounds) if tilted else np.zeros(size)
    shifts = rng.integers(2**_BITS, size=(_REPLICATES, size))
    given = factor, bounds - factor @ tilt, tilt, _sobol(size, points)
    weights = np.array([_log_weights(*given, shift) for shift in shifts])
    value = logsumexp(weights) - math.log(weights.size)
    return float(value), float(np.exp(weights - value).mean(axis=1).var(ddof=1) / _REPLICATES)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _log_weights(
    factor: np.ndarray, bounds: np.ndarray, tilt: np.ndarray, net: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """At each point, draw every variable in turn below its bound, less its tilt μ.

    The weight is Π Φ(bound given the earlier ones) · exp(−μ'x − μ'μ/2).
    """
    batches, size, width = net.shape
    logs, normal = np.full((batches, width), -tilt @ tilt / 2), np.zeros((size, width))
    for batch in range(batches):
        product = np.ones(width)
        for k in range(size):
            used = factor[k, :k] @ normal[:k] if k else np.zeros(width)
            for i in range(width):
                chance = normal_cdf(bounds[k] - used[i])
                uniform = ((net[batch, k, i] ^ shift[k]) + 0.5) / 2**_BITS
                normal[k, i] = normal_quantile(uniform * chance)
                if product[i] * chance < 1e-200:
                    logs[batch, i] += math.log(product[i]) + math.log(chance)
                    product[i] = chance = 1.0
                product[i] *= chance
        logs[batch] += np.log(product) - tilt @ normal
    return logs.ravel()


def _minimax_tilt(factor: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The means μ of the proposals that make the largest weight least (Botev, §3).

    At that saddle point μ = −N'm, where N is the factor below its diagonal and m = φ(t)/Φ(t) at
    the bounds t = b − N(μ − m) − μ. So t + m = b + LL'm, which Newton's method solves. Any tilt
    leaves the estimate unbiased, so where it fails none is used.
    """
    coupling, t = factor @ factor.T - np.eye(len(bounds)), np.maximum(bounds, 0)
    for _ in range(_NEWTON_STEPS):
        pull = np.exp(-t * t / 2 - log_ndtr(t)) / math.sqrt(2 * math.pi)
        gap = t - bounds - coupling @ pull
        if np.abs(gap).max() < 0.01:
            return pull - factor.T @ pull
        try:
            t -= np.linalg.solve(np.eye(len(t)) + coupling * (pull * (t + pull)), gap)
        except np.linalg.LinAlgError:
            break
        if not np.abs(t).max() < 1e4:
            break
    return np.zeros(len(bounds))


@lru_cache(maxsize=128)
def _sobol(size: int, points: int) -> np.ndarray:
    """Whole numbers by (batch, variable, point); a batch's draws stay in the processor's cache."""
    unit = qmc.Sobol(size, bits=_BITS, seed=0).random(points).reshape(-1, min(points, _BATCH), size)
    return np.ascontiguousarray(unit.swapaxes(1, 2) * 2**_BITS, dtype=np.int32)


@njit(cache=True, nogil=True, error_model="numpy")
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
