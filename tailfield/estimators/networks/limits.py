"""How far fields from the prior stray, and so which fields deserve a flag."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.estimators.networks.prior import PARAMETERS

# Quantiles over fields from the prior, which flag 4.5% of them in all. Those of the edges are by
# (low or high, parameter): a field says least about a long range, so that edge is the most wary.
_UNLIKE_LEVEL = 0.99
_EDGE_LEVELS = ((0.005, 0.005), (0.98, 0.995))
_NEAR_EDGE = 0.25  # A mean further inside than this share of the box is never at its edge.


@dataclass(frozen=True, eq=False)
class Flags:
    """`unlike` is by field. `edge` is (field, parameter): −1 at the low end, 1 at the high end."""

    unlike: np.ndarray
    edge: np.ndarray

    @property
    def at_edge(self) -> np.ndarray:
        return (self.edge != 0).any(axis=1)

    @property
    def flagged(self) -> np.ndarray:
        return self.unlike | self.at_edge

    def reasons(self, field: int) -> list[str]:
        edges = [
            f"{name} at the prior's {'upper' if side > 0 else 'lower'} edge"
            for name, side in zip(PARAMETERS, self.edge[field], strict=True)
            if side
        ]
        return ["unlike the training fields", *edges] if self.unlike[field] else edges


@dataclass(frozen=True, eq=False)
class Limits:
    """Set on simulated fields that training never saw.

    A field is unlike them when the Mahalanobis distance of its pooled maps passes `distance`. It
    is at an edge when its posterior mean, on the unit box, lies outside `positions` (low or high,
    parameter). `floor` is the highest of those fields' least values.
    """

    centre: np.ndarray
    whitening: np.ndarray
    distance: np.ndarray
    positions: np.ndarray
    floor: np.ndarray

    @classmethod
    def set_on(cls, fields: np.ndarray, pooled: np.ndarray, positions: np.ndarray) -> Limits:
        # A distance is too small on the fields that define it, so its limit comes from others.
        defining, others = np.array_split(pooled.astype(float), 2)
        centre, (variances, axes) = defining.mean(axis=0), np.linalg.eigh(np.cov(defining.T))
        whitening = axes / np.sqrt(variances + 1e-5 * variances.mean())
        distance = np.quantile(_lengths(others - centre, whitening), _UNLIKE_LEVEL)
        low, high = (np.quantile(positions, q, axis=0).diagonal() for q in _EDGE_LEVELS)
        ends = np.array([np.minimum(low, _NEAR_EDGE), np.maximum(high, 1 - _NEAR_EDGE)])
        floor = fields.min(axis=(1, 2)).max()
        return cls(centre, whitening, np.array(distance), ends, np.array(floor))

    def flags(self, pooled: np.ndarray, positions: np.ndarray) -> Flags:
        low, high = self.positions
        edge = (positions > high).astype(np.int8) - (positions < low)
        return Flags(_lengths(pooled - self.centre, self.whitening) > self.distance, edge)


def _lengths(offsets: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    return np.linalg.norm(offsets @ whitening, axis=1)
