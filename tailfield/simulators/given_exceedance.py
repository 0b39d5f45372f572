"""Fields drawn given that one site is extreme, by spectral functions or from a pool of fields.

Each function takes a site j for every row and a probability p. It returns survival probabilities
(row, site) whose law is the model's, given that the one at j is below p.
"""

import math

import numpy as np

from tailfield.models.scales import from_survival, to_survival
from tailfield.simulators.gaussian.base import GaussianField

SMALLEST_POOL = 200


def log_tilted(field: GaussianField, j: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """log Y = W − W_j − γ_j, Brown–Resnick's spectral function, with one j a row."""
    logs = field.draw(len(j), rng)
    logs -= logs[np.arange(len(j)), j, None]
    logs -= field.gamma.rows(j)
    return logs


def tilted(field: GaussianField, df: float, j: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spectral functions tilted at j, where they are 1 (Dombry, Engelke and Oesting 2016): those
    of extremal-t with `df` degrees of freedom, or of Brown–Resnick where `df` is 0."""
    if not df:
        return np.exp(np.maximum(log_tilted(field, j, rng), -600))
    w, rho = field.draw(len(j), rng), 1 - field.gamma.rows(j)
    at_j = w[np.arange(len(j)), j, None]
    return np.maximum(rho + (w - rho * at_j) / np.sqrt(rng.chisquare(df + 1, at_j.shape)), 0) ** df


def max_stable(
    field: GaussianField,
    df: float,
    pool: np.ndarray,
    rng: np.random.Generator,
    j: np.ndarray,
    p: float,
) -> np.ndarray:
    """The function that attains z at j, over an ordinary field that stays below z there."""
    if p == 1:
        return to_survival(pool[np.arange(len(j)) % len(pool)], "frechet")
    z = from_survival(uniform_below(p, len(j), rng), "frechet")
    rest = rng.integers(len(pool), size=len(j))
    while (again := pool[rest, j] >= z[:, 0]).any():
        rest[again] = rng.integers(len(pool), size=again.sum())
    return to_survival(np.maximum(z * tilted(field, df, j, rng), pool[rest]), "frechet")


def inverted(pool: np.ndarray, rng: np.random.Generator, j: np.ndarray, p: float) -> np.ndarray:
    """An inverted field is m times the least of m others, and it exceeds x at j just when they all
    exceed x/m. With m near x that is common, so the pool holds plenty."""
    if p == 1:
        return np.exp(-pool[np.arange(len(j)) % len(pool)])
    copies = math.ceil(x := -math.log(p))
    fit = pool > x / copies
    members, size = np.argsort(~fit, axis=0, kind="stable"), fit.sum(axis=0)[j]
    place, least = rng.integers(size), np.full((len(j), pool.shape[1]), np.inf)
    for _ in range(copies):  # The steps add up to one round at most, so no field is taken twice.
        place = place + rng.integers(1, size // copies, endpoint=True)
        np.minimum(least, pool[members[place % size, j]], out=least)
    return np.exp(-copies * least)


def uniform_below(p: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """A column of uniform values below p, one from each of `count` equal strata."""
    return p * (rng.permutation(count) + 1 - rng.random(count))[:, None] / count
