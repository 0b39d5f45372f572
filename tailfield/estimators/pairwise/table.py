"""Each pair's likelihood tabulated along γ, so that a step costs one look-up a pair.

A model enters a pair's log-likelihood ℓ only through the number γ. So ℓ is computed at evenly
spaced nodes x_k of log γ (see `axis`), and between them ℓ(x) ≈ Σ_k L_k(x) ℓ(x_k), with the Lagrange
polynomials L_k of the six nearest nodes.
"""

from __future__ import annotations

import numpy as np

from tailfield.estimators.pairwise.axis import from_axis
from tailfield.estimators.pairwise.likelihood import PairLikelihood
from tailfield.estimators.pairwise.table_kernels import NODES, ORIGIN, SPACING, STENCIL, look_up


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
        found = look_up(self._nodes, pairs, place)
        missed = np.flatnonzero(np.isnan(found[0]) & ~np.isnan(place))
        if len(missed):
            self._fill(pairs[missed], place[missed])
            found[:, missed] = look_up(self._nodes, pairs[missed], place[missed])
        return found

    def _fill(self, pairs: np.ndarray, place: np.ndarray) -> None:
        nodes = ((place - ORIGIN) / SPACING).astype(np.int64)[:, None] + STENCIL
        missing = np.isnan(self._nodes[pairs[:, None], nodes])
        counts = missing.sum(axis=1)
        for count in np.unique(counts):  # Pairs that lack as many nodes share one pass.
            group = counts == count
            wanted = nodes[group][missing[group]].reshape(group.sum(), count).T
            gamma = from_axis(ORIGIN + SPACING * wanted, self.likelihood.process)
            self._nodes[pairs[group], wanted] = self.likelihood.take(pairs[group])(gamma)
