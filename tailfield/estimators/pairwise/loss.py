"""The tabulated likelihood as a loss that torch can differentiate."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tailfield.data.space.sites import Sites
from tailfield.estimators.gradients import with_gradient
from tailfield.estimators.pairwise.axis import SIDES, from_axis, slope_between, to_axis
from tailfield.estimators.pairwise.likelihood import PairLikelihood
from tailfield.estimators.pairwise.table import PairTable
from tailfield.estimators.pairwise.table_kernels import QUINTIC, STENCIL
from tailfield.models.geometry import Geometry
from tailfield.models.plane import Plane

_SHAPE_SPACING = 0.4


def pair_gamma(
    geometry: Geometry, sites: Sites, first: np.ndarray, second: np.ndarray
) -> Callable[[], Tensor]:
    """A function that gives the pairs' γ at the geometry's current parameters."""
    located = geometry.locate(sites)
    i, j = (torch.tensor(index, device=located.device) for index in (first, second))
    if isinstance(geometry, Plane) and not geometry.warp_is_free:
        points = geometry.points(sites)
        chords, which = torch.unique((points[i] - points[j]).norm(dim=1), return_inverse=True)
        return lambda: geometry.gamma_at(chords).index_select(0, which)

    def gamma() -> Tensor:
        points = geometry(located, calibrate=True)
        return geometry.gamma(points.index_select(0, i), points.index_select(0, j))

    return gamma


class TabulatedLoss:
    """The summed negative log-likelihood, as a function of the pairs' γ.

    A family with a parameter of its own (its shape: extremal-t's log df) has a table at each node
    of that parameter too, with a quintic through them.
    """

    def __init__(self, likelihood: PairLikelihood) -> None:
        self.likelihood = likelihood
        self.shape = next(likelihood.process.parameters(), None)
        self._tables: dict[int, PairTable] = {}
        self._matched_at, self._tilt = np.zeros(len(likelihood)), np.zeros(len(likelihood))
        self._matched_shape = self._shape_tilt = 0.0

    def __call__(self, gamma: Tensor) -> Tensor:
        place, by_gamma = to_axis(gamma.detach().cpu().numpy(), self.likelihood.process)
        (value, slope, _), by_shape = self._interpolate(place)
        total = value.sum() + self._tilt @ (place - self._matched_at)
        terms = [(gamma, (slope + self._tilt) * by_gamma)]
        if self.shape is not None:
            total += self._shape_tilt * (self.shape.item() - self._matched_shape)
            terms.append((self.shape, np.asarray(by_shape + self._shape_tilt)))
        return with_gradient(total, *terms)

    def information(self, gamma: Tensor) -> float:
        """About how much the loss changes when every log γ moves by 1."""
        (_, _, curvature), _ = self._interpolate(self._place(gamma))
        return max(float(curvature.sum()), 0.1 * float(np.abs(curvature).sum()), 1.0)

    def match_exact(self, gamma: Tensor) -> None:
        """Tilt each pair's table so that, at `gamma`, its slopes are the exact ones."""
        place, process = self._place(gamma), self.likelihood.process
        (_, slope, _), by_shape = self._interpolate(place)
        exact = slope_between(*self.likelihood(from_axis(place + SIDES, process)))
        self._matched_at, self._tilt = place, exact - slope
        if self.shape is not None:
            self._matched_shape, at = self.shape.item(), from_axis(place, process)
            shapes = self._matched_shape + SIDES[:, 0]
            totals = (self.likelihood.with_shape(shape)(at).sum() for shape in shapes)
            self._shape_tilt = float(slope_between(*totals) - by_shape)

    def _place(self, gamma: Tensor) -> np.ndarray:
        return to_axis(gamma.detach().cpu().numpy(), self.likelihood.process)[0]

    def _interpolate(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of value, slope and curvature by pair, and the total's slope by the shape."""
        if self.shape is None:
            return self._table(0).along_axis(place), np.zeros(())
        steps = self.shape.item() / _SHAPE_SPACING
        cell = math.floor(steps)
        rows = np.stack([self._table(cell + int(k)).along_axis(place) for k in STENCIL])
        powers = (steps - cell) ** np.arange(6)
        by_shape = (np.arange(1, 6) * powers[:-1]) @ QUINTIC[1:] @ rows[:, 0].sum(axis=1)
        return np.tensordot(powers @ QUINTIC, rows, 1), by_shape / _SHAPE_SPACING

    def _table(self, node: int) -> PairTable:
        if node not in self._tables:
            likelihood = self.likelihood
            if self.shape is not None:
                likelihood = likelihood.with_shape(node * _SHAPE_SPACING)
            self._tables[node] = PairTable(likelihood)
        return self._tables[node]
