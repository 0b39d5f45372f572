"""The spectral likelihood and the gradient score of the Vecchia-factored model."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from tailfield.data.memory.limits import require_memory
from tailfield.errors import InputError
from tailfield.estimators.gradients import with_gradient
from tailfield.estimators.pareto.conditionals import Blocks, Terms
from tailfield.estimators.pareto.events import Events
from tailfield.models.plane import Plane

_LEAST_SHARE = 0.05


class VecchiaLoss:
    """Neighbours are the nearest in the plane as it is now. A gap costs the terms that it is in."""

    size: int

    def __init__(self, plane: Plane, events: Events, m: int) -> None:
        needed = 8 * len(events.sites) * (6 * (m + 1) ** 2 + 6 * len(events.z))
        require_memory(needed, f"--vecchia {m}", "use fewer neighbours, sites or events")
        self.plane = plane
        self.blocks = Blocks(plane.points(events.sites).cpu().numpy(), m)
        self.log_z = np.log(events.z.T, order="C")
        device = next(plane.parameters()).device
        self.pairs = torch.tensor(np.stack([self.blocks.first, self.blocks.second]), device=device)

    def gamma(self, points: Tensor) -> Tensor:
        return self.plane.gamma(*(points.index_select(0, ends) for ends in self.pairs))

    def __call__(self, points: Tensor) -> Tensor:
        return self.value(self.blocks.terms(self.gamma(points)))

    def plain(self, points: Tensor) -> Tensor:
        """The autograd twin."""
        return self.plain_value(self.blocks.plain_terms(self.gamma(points)))

    def value(self, terms: Terms) -> Tensor:
        return self.plain_value(terms)

    def plain_value(self, terms: Terms) -> Tensor:
        raise NotImplementedError

    def _count(self, terms: int) -> int:
        if terms < _LEAST_SHARE * self.log_z.size:
            raise InputError(
                "Gaps leave almost no complete neighbourhood for --vecchia; "
                "use fewer neighbours, or --method wls, which loses only the pairs with a gap."
            )
        return terms


class VecchiaSpectral(VecchiaLoss):
    """Σ_blocks [(n/2) log σ² + Σ ε² / 2σ²], from moments, so that a step's cost is free of n."""

    def __init__(self, plane: Plane, events: Events, m: int) -> None:
        super().__init__(plane, events, m)
        moments = _moments(self.log_z, self.blocks.members, self.blocks.sizes)
        self.counts, self.sums, self.products = map(plane.tensor, moments)
        self.size = self._count(int(self.counts.sum()))

    def plain_value(self, terms: Terms) -> Tensor:
        w, variances, shifts = terms
        inner = (self.products @ w[:, :, None])[:, :, 0] + 2 * shifts[:, None] * self.sums
        squares = (inner * w).sum(1) + self.counts * shifts.square()
        return (self.counts * variances.log() + squares / variances).sum() / 2


class VecchiaGradientScore(VecchiaLoss):
    """The gradient score with the sparse Θ = Σ_blocks w w'/σ², so g = −1 − e_root − Σ w ε/σ²."""

    def __init__(self, plane: Plane, events: Events, m: int) -> None:
        super().__init__(plane, events, m)
        whole = _whole_scores(self.log_z, self.blocks.members, self.blocks.sizes)
        self.k, self.c2 = (np.multiply(x.T, whole, order="C") for x in events.score_weights())
        self.size = self._count(int(whole.sum()))
        np.nan_to_num(self.log_z, copy=False)

    def value(self, terms: Terms) -> Tensor:
        if terms[0].device.type != "cpu":
            return self.plain_value(terms)
        w, variances, shifts = (term.detach().numpy() for term in terms)
        data = self.log_z, self.k, self.c2, self.blocks.members, self.blocks.root
        value, *slopes = _score_pass(*data, w, variances, shifts)
        return with_gradient(value, *zip(terms, slopes, strict=True))

    def plain_value(self, terms: Terms) -> Tensor:
        w, variances, shifts = terms
        x, k, c2 = map(self.plane.tensor, (self.log_z, self.k, self.c2))
        members = torch.tensor(self.blocks.members, device=w.device)
        scaled = ((w[:, :, None] * x[members]).sum(1) + shifts[:, None]) / variances[:, None]
        pulls = (w[:, :, None] * scaled[:, None, :]).flatten(0, 1)
        g = -torch.ones_like(x).index_add(0, members.flatten(), pulls)
        g[self.blocks.root] -= 1
        squares = (w.square() / variances[:, None]).flatten()
        diagonal = torch.zeros_like(x[:, 0]).index_add(0, members.flatten(), squares)
        return (k * g + c2 * (g * (g / 2 - 1) - diagonal[:, None])).sum()


@njit(cache=True, fastmath={"reassoc", "contract"})
def _moments(
    x: np.ndarray, members: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, sums and sums of products over each block's complete events.

    They are taken about the block's own site, which w ignores, to keep rounding small.
    """
    count, width = members.shape
    counts, sums, products = (
        np.zeros(count),
        np.zeros((count, width)),
        np.zeros((count, width, width)),
    )
    local = np.empty((width, x.shape[1]))
    for i in range(count):
        whole = 0
        for t in range(x.shape[1]):
            total = 0.0
            for a in range(1, sizes[i]):
                local[a, whole] = x[members[i, a], t] - x[members[i, 0], t]
                total += local[a, whole]
            whole += total == total
        counts[i] = whole
        for a in range(1, sizes[i]):
            sums[i, a] = local[a, :whole].sum()
            for b in range(1, a + 1):
                total = 0.0
                for t in range(whole):
                    total += local[a, t] * local[b, t]
                products[i, a, b] = products[i, b, a] = total
    return counts, sums, products


@njit(cache=True)
def _whole_scores(x: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where a site's score is known: at the events with no gap in any block that holds the site."""
    whole = np.ones(x.shape, np.bool_)
    for i in range(len(members)):
        for a in range(sizes[i]):
            for t in range(x.shape[1]):
                if np.isnan(x[members[i, a], t]):
                    for b in range(sizes[i]):
                        whole[members[i, b], t] = False
    return whole


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _score_pass(
    x: np.ndarray,
    k: np.ndarray,
    c2: np.ndarray,
    members: np.ndarray,
    root: int,
    w: np.ndarray,
    variances: np.ndarray,
    shifts: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The score, and its gradient by w, σ² and μ."""
    (count, width), times = members.shape, x.shape[1]
    g, scaled, diagonal = np.full(x.shape, -1.0), np.empty((count, times)), np.zeros(len(x))
    g[root] -= 1
    for i in range(count):
        residual = scaled[i]
        residual[:] = shifts[i] / variances[i]
        for a in range(width):
            values, weight = x[members[i, a]], w[i, a] / variances[i]
            for t in range(times):
                residual[t] += weight * values[t]
        for a in range(width):
            scores, weight = g[members[i, a]], w[i, a]
            diagonal[members[i, a]] += weight * weight / variances[i]
            for t in range(times):
                scores[t] -= weight * residual[t]
    value, mass = 0.0, np.zeros(len(x))
    for j in range(len(x)):
        scores, linear, square, total = g[j], k[j], c2[j], 0.0
        for t in range(times):
            value += (linear[t] + square[t] * (scores[t] / 2 - 1)) * scores[t]
            total += square[t]
            scores[t] = linear[t] + square[t] * (scores[t] - 1)  # From here on g holds ∂L/∂g.
        value, mass[j] = value - total * diagonal[j], total
    by_w, by_variance, by_shift = np.empty_like(w), np.zeros(count), np.empty(count)
    pulled = np.empty(times)
    for i in range(count):
        residual = scaled[i]
        pulled[:] = 0.0
        for a in range(width):
            slopes, weight = g[members[i, a]], w[i, a] / variances[i]
            for t in range(times):
                pulled[t] += weight * slopes[t]
        for a in range(width):
            slopes, values, total = g[members[i, a]], x[members[i, a]], 0.0
            for t in range(times):
                total += slopes[t] * residual[t] + pulled[t] * values[t]
            weight = w[i, a] / variances[i]
            by_w[i, a] = -total - 2 * mass[members[i, a]] * weight
            by_variance[i] += mass[members[i, a]] * weight * weight
        along = total = 0.0
        for t in range(times):
            along, total = along + pulled[t] * residual[t], total + pulled[t]
        by_variance[i], by_shift[i] = by_variance[i] + along, -total
    return value, by_w, by_variance, by_shift
