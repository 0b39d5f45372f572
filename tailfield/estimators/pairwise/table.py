"""Each pair's likelihood tabulated along γ, so that a step costs one look-up a pair."""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from tailfield.estimators.pairwise.axis import LARGEST_GAMMA, from_axis
from tailfield.estimators.pairwise.likelihood import SMALLEST_GAMMA, PairLikelihood

STENCIL = np.arange(-2, 4)
# Row m takes six values at the stencil to the coefficient of s^m in the quintic through them.
QUINTIC = np.linalg.inv(np.vander(STENCIL, increasing=True))

_SPACING = 0.5
_ORIGIN = math.log(SMALLEST_GAMMA / 2) - 3 * _SPACING
NODES = math.ceil((math.log(LARGEST_GAMMA) - _ORIGIN) / _SPACING) + 4


class PairTable:
    """A `PairLikelihood` at evenly spaced nodes, with a quintic through the six nearest.

    A node is computed when a pair first needs it. A fit visits few of a pair's nodes, so the table
    costs nothing to make and about ten exact evaluations in all. Answers never depend on what
    was asked before.
    """

    def __init__(self, likelihood: PairLikelihood) -> None:
        self.likelihood = likelihood
        self._nodes = np.full((len(likelihood), NODES), np.nan)

    def along_axis(self, place: np.ndarray, pairs: np.ndarray | None = None) -> np.ndarray:
        """Rows of each pair's negative log-likelihood and its first two derivatives by `place`.

        `pairs` holds the numbers of the pairs that `place` belongs to; None means all, in order.
        """
        pairs = np.arange(len(self._nodes)) if pairs is None else np.asarray(pairs, np.int64)
        if pairs.shape != place.shape:
            raise ValueError(f"{place.shape} values of γ were given for {pairs.shape} pairs.")
        if not self._nodes.flags.writeable:  # As it arrives in a Ray task.
            self._nodes = self._nodes.copy()
        found = _look_up(self._nodes, pairs, place)
        missed = np.flatnonzero(np.isnan(found[0]) & ~np.isnan(place))
        if len(missed):
            self._fill(pairs[missed], place[missed])
            found[:, missed] = _look_up(self._nodes, pairs[missed], place[missed])
        return found

    def _fill(self, pairs: np.ndarray, place: np.ndarray) -> None:
        nodes = ((place - _ORIGIN) / _SPACING).astype(np.int64)[:, None] + STENCIL
        missing = np.isnan(self._nodes[pairs[:, None], nodes])
        counts = missing.sum(axis=1)
        for count in np.unique(counts):  # Pairs that lack as many nodes share one pass.
            group = counts == count
            wanted = nodes[group][missing[group]].reshape(group.sum(), count).T
            gamma = from_axis(_ORIGIN + _SPACING * wanted, self.likelihood.process)
            self._nodes[pairs[group], wanted] = self.likelihood.take(pairs[group])(gamma)


@njit(cache=True)
def _look_up(nodes: np.ndarray, pairs: np.ndarray, place: np.ndarray) -> np.ndarray:
    found, c = np.full((3, len(pairs)), np.nan), np.empty(6)
    for k in range(len(pairs)):
        steps = (place[k] - _ORIGIN) / _SPACING
        if not (2 <= steps < NODES - 3 and 0 <= pairs[k] < len(nodes)):
            continue
        cell, pair = int(steps), pairs[k]
        s, centre = steps - cell, nodes[pair, cell]
        for m in range(1, 6):
            total = 0.0
            for n in range(6):
                total += QUINTIC[m, n] * (nodes[pair, cell - 2 + n] - centre)
            c[m] = total
        found[0, k] = centre + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5]))))
        slope = c[1] + s * (2 * c[2] + s * (3 * c[3] + s * (4 * c[4] + s * 5 * c[5])))
        curvature = 2 * c[2] + s * (6 * c[3] + s * (12 * c[4] + s * 20 * c[5]))
        found[1, k], found[2, k] = slope / _SPACING, curvature / _SPACING**2
    return found
