"""Fields drawn given that one site is extreme, for each kind of process.

Each function takes a site j for every row and a probability p. It returns survival probabilities
(row, site) whose law is the model's, given that the one at j is below p.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from tailfield.data.space.sites import Sites
from tailfield.models.model import Model
from tailfield.models.processes import InvertedBrownResnick, RPareto
from tailfield.models.scales import from_survival, to_survival
from tailfield.simulators.gaussian import gaussian_field
from tailfield.simulators.gaussian.base import GaussianField
from tailfield.simulators.max_stable import MaxStableSampler
from tailfield.simulators.sampling import make_sampler

Conditional = Callable[[np.ndarray, float], np.ndarray]
_SMALLEST_POOL = 200


class Conditioner:
    """Holds the model's factors at these sites, for any number of independent batches."""

    def __init__(self, model: Model, sites: Sites) -> None:
        self.model, self.process, self.sites = model, model.process, sites
        self.sampler = None if isinstance(self.process, RPareto) else make_sampler(model, sites)
        self.exact = self.field.exact if self.sampler is None else self.sampler.exact

    @functools.cached_property
    def field(self) -> GaussianField:
        if isinstance(self.sampler, MaxStableSampler):
            return self.sampler.field
        return gaussian_field(self.model.geometry, self.sites, self.process.correlated)

    def batch(self, size: int, rng: np.random.Generator) -> Conditional:
        """Draws about `size` rows in all, which share one pool of ordinary fields."""
        if self.sampler is None:
            return functools.partial(self._pareto, rng)
        if isinstance(self.process, InvertedBrownResnick):
            pool = self.sampler.draw(max(size, _SMALLEST_POOL), rng)
            return functools.partial(_inverted, pool, rng)
        pool = self.sampler.draw(max(size // 4, _SMALLEST_POOL), rng)
        return functools.partial(self._max_stable, pool, rng)

    def tilted(self, j: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Spectral functions tilted at j, where they are 1 (Dombry, Engelke and Oesting 2016)."""
        w, gamma = self.field.draw(len(j), rng), self.field.gamma.rows(j)
        at_j = w[np.arange(len(j)), j, None]
        if not self.process.correlated:
            return np.exp(np.maximum(w - at_j - gamma, -600))
        df, rho = self.process.summary().get("df", 1.0), 1 - gamma
        return (
            np.maximum(rho + (w - rho * at_j) / np.sqrt(rng.chisquare(df + 1, at_j.shape)), 0) ** df
        )

    def _pareto(self, rng: np.random.Generator, j: np.ndarray, p: float) -> np.ndarray:
        """1/X under the limit measure. Values above 1 lie below the Pareto scale's lower end."""
        return _uniform_below(p, len(j), rng) / self.tilted(j, rng)

    def _max_stable(
        self, pool: np.ndarray, rng: np.random.Generator, j: np.ndarray, p: float
    ) -> np.ndarray:
        """The function that attains z at j, over an ordinary field that stays below z there."""
        if p == 1:
            return to_survival(pool[np.arange(len(j)) % len(pool)], "frechet")
        z = from_survival(_uniform_below(p, len(j), rng), "frechet")
        rest = rng.integers(len(pool), size=len(j))
        while (again := pool[rest, j] >= z[:, 0]).any():
            rest[again] = rng.integers(len(pool), size=again.sum())
        return to_survival(np.maximum(z * self.tilted(j, rng), pool[rest]), "frechet")


def _inverted(pool: np.ndarray, rng: np.random.Generator, j: np.ndarray, p: float) -> np.ndarray:
    """An inverted field is m times the least of m others, and it exceeds x at j just when they all
    exceed x/m. With m near x that is common, so the pool holds plenty."""
    if p == 1:
        return np.exp(-pool[np.arange(len(j)) % len(pool)])
    copies = math.ceil(x := -math.log(p))
    fit = pool > x / copies
    members, size = np.argsort(~fit, axis=0, kind="stable"), fit.sum(axis=0)[j]
    place, least = rng.integers(size), np.full((len(j), pool.shape[1]), np.inf)
    for _ in range(copies):  # Strides that never come full circle pick distinct members.
        place = place + rng.integers(1, size // copies, endpoint=True)
        np.minimum(least, pool[members[place % size, j]], out=least)
    return np.exp(-copies * least)


def _uniform_below(p: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """A column of uniform values below p, one from each of `count` equal strata."""
    return p * (rng.permutation(count) + 1 - rng.random(count))[:, None] / count
