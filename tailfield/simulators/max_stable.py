"""Exact max-stable fields by extremal functions (Dombry, Engelke and Oesting 2016).

At each site in turn, walk down the Poisson points ζ while ζ > Z there, and keep ζY only if it stays
below Z at all earlier sites. The walk works with log Z for Brown–Resnick, and with Z^(1/df) for
extremal-t: on those scales ζY is linear in the Gaussian field (see `screening`).
"""

import math

import numpy as np
from numba import njit

from tailfield.simulators.base import Sampler
from tailfield.simulators.gaussian.base import GaussianField
from tailfield.simulators.gaussian.neighbourhoods import earlier_groups
from tailfield.simulators.screening import Line, Screen, complete, make_screen, pool_size, survives

_NEIGHBOURS = 12


class MaxStableSampler(Sampler):
    """Extremal-t with `df` degrees of freedom, or Brown–Resnick where `df` is 0."""

    def __init__(self, field: GaussianField, df: float = 0.0) -> None:
        self.field, self.df, self.exact, self.method = field, df, field.exact, field.method
        self.order, groups = earlier_groups(field.gamma.places, _NEIGHBOURS)
        self.screen = make_screen(field, groups)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        fields = np.full((n, len(self.field.gamma)), -np.inf)
        if self.field.gamma.table is None:
            for values in fields:
                self._fill_without_table(values, rng)
        else:
            self._fill(fields, rng)
        return np.power(fields, self.df, out=fields) if self.df else np.exp(fields, out=fields)

    def _fill(self, fields: np.ndarray, rng: np.random.Generator) -> None:
        gamma, done, place = self.field.gamma, 0, (0, 0.0)
        ceiling, walk = np.full(len(gamma), np.inf), (self.screen, self.order, self.df)
        while done < len(fields):
            pool = self.field.draw(pool_size(len(gamma), 16 * (len(fields) - done)), rng)
            state = (fields, done, place, ceiling)
            done, place = _use_pool(rng, *walk, *state, pool, gamma.table, gamma.start)

    def _fill_without_table(self, values: np.ndarray, rng: np.random.Generator) -> None:
        """The same walk, where γ is too large to hold: each survivor's rows are computed."""
        screen, size, place, pool = self.screen, len(values), (0, 0.0), list[np.ndarray]()
        ceiling, noise = np.full(size, np.inf), np.empty(screen.gamma.shape[1])
        start, walk = size * np.arange(len(noise) + 1), (screen, self.order, self.df)
        while True:
            place, line = _next_survivor(rng, *walk, values, place, ceiling, noise)
            if place[0] == len(self.order):
                return
            pool = pool or list(self.field.draw(8, rng))
            j, candidate = self.order[place[0]], pool.pop()
            table = self.field.gamma.rows(screen.groups[j]).ravel()
            if complete(screen, j, line, noise, candidate, table, start, ceiling):
                np.maximum(values, candidate, out=values)


@njit(cache=True)
def _next_survivor(
    rng: np.random.Generator,
    screen: Screen,
    order: np.ndarray,
    df: float,
    values: np.ndarray,
    place: tuple[int, float],
    ceiling: np.ndarray,
    noise: np.ndarray,
) -> tuple[tuple[int, float], Line]:
    """Walk on from `place`: a position in the order, and 1/ζ. Sites left behind set the ceiling."""
    k, arrival = place
    while k < len(order):
        j = order[k]
        arrival += rng.standard_exponential()
        offset = arrival ** (-1 / df) if df else -math.log(arrival)
        if offset <= values[j]:
            ceiling[j], k, arrival = values[j], k + 1, 0.0
            continue
        line = (offset, 1.0, -1.0)
        if df:
            line = (offset, offset / math.sqrt(rng.chisquare(df + 1)), -offset)
        if survives(rng, screen, j, line, ceiling, noise):
            return (k, arrival), line
    return (k, 0.0), (0.0, 0.0, 0.0)


@njit(cache=True)
def _use_pool(
    rng: np.random.Generator,
    screen: Screen,
    order: np.ndarray,
    df: float,
    fields: np.ndarray,
    done: int,
    place: tuple[int, float],
    ceiling: np.ndarray,
    pool: np.ndarray,
    table: np.ndarray,
    start: np.ndarray,
) -> tuple[int, tuple[int, float]]:
    """Walk on until the fields are done or the pool is used up, and say where the walk stands."""
    noise, used = np.empty(screen.gamma.shape[1]), 0
    while done < len(fields) and used < len(pool):
        values = fields[done]
        place, line = _next_survivor(rng, screen, order, df, values, place, ceiling, noise)
        if place[0] == len(order):
            done, place, ceiling[:] = done + 1, (0, 0.0), np.inf
            continue
        j, candidate, used = order[place[0]], pool[used], used + 1
        if complete(screen, j, line, noise, candidate, table, start[screen.groups[j]], ceiling):
            for s in range(len(values)):
                values[s] = max(values[s], candidate[s])
    return done, place
