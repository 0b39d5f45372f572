"""Each site's Gaussian term given its earlier neighbours (Vecchia 1988).

A block is a site followed by its neighbours. Its residual ε = w'log z + μ has variance σ², where
w = (1, −kriging weights) sums to zero, σ² = −w'Γw, and μ = (Γw)_k at any neighbour k.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from tailfield.data.space.neighbours import earlier_neighbours, maxmin_order

Terms = tuple[Tensor, Tensor, Tensor]


class Blocks:
    """`members` (block, m + 1) lists each block's sites, of which the first `sizes` are real.

    Blocks share most of their pairs, so γ is taken once for each (`first`, `second`), and `slots`
    (block, m + 1, m + 1) says where. The last slot is a site with itself, where γ is 0.
    """

    def __init__(self, points: np.ndarray, m: int) -> None:
        count, order = len(points), maxmin_order(points)
        near = earlier_neighbours(points[order], min(m, count - 1))[1:]
        self.root = int(order[0])
        self.sizes = 1 + (near >= 0).sum(axis=1)
        self.members = order[np.column_stack([np.arange(1, count), np.maximum(near, 0)])]
        a, b = np.triu_indices(self.members.shape[1], 1)
        ends = self.members[:, a], self.members[:, b]
        keys, slots = np.unique(np.minimum(*ends) * count + np.maximum(*ends), return_inverse=True)
        self.first, self.second = np.divmod(np.append(keys, 0), count)
        self.slots = np.full((*self.members.shape, self.members.shape[1]), len(keys), np.int32)
        self.slots[:, a, b] = self.slots[:, b, a] = slots.reshape(count - 1, -1)

    def terms(self, gamma: Tensor) -> Terms:
        """w, σ² and μ of every block, from γ of the pairs."""
        return _Terms.apply(gamma, self) if gamma.device.type == "cpu" else self.plain_terms(gamma)

    def plain_terms(self, gamma: Tensor) -> Terms:
        local = gamma[torch.tensor(self.slots, device=gamma.device).long()]
        real = gamma.new_tensor(np.arange(2, local.shape[1]) < self.sizes[:, None])
        sigma = local[:, 1, :, None] + local[:, 1, None, :] - local  # About the first neighbour.
        inner = sigma[:, 2:, 2:] * real[:, :, None] * real[:, None, :] + torch.diag_embed(1 - real)
        kriging = torch.linalg.solve_ex(inner, sigma[:, 0, 2:] * real)[0]
        front = torch.stack([torch.ones_like(local[:, 0, 0]), kriging.sum(1) - 1], 1)
        weights = torch.cat([front, -kriging], 1)
        pulled = (local @ weights[:, :, None])[:, :, 0]
        return weights, -(pulled * weights).sum(1), pulled[:, 1]


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gamma: Tensor, blocks: Blocks) -> Terms:
        ctx.gamma, ctx.blocks = gamma.detach().numpy(), blocks
        ctx.weights, variances, shifts, ctx.factors = _forward(
            ctx.gamma, blocks.slots, blocks.sizes
        )
        return torch.from_numpy(ctx.weights), torch.from_numpy(variances), torch.from_numpy(shifts)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        slopes = [grad.contiguous().numpy() for grad in grads]
        known = ctx.gamma, ctx.blocks.slots, ctx.blocks.sizes, ctx.weights, ctx.factors
        return torch.from_numpy(_backward(*known, *slopes)), None


@njit(cache=True, error_model="numpy")
def _solve(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """vector ← (LL')⁻¹ vector, where the factor's diagonal holds 1 / L_ii."""
    for a in range(size):
        for b in range(a):
            vector[a] -= factor[a, b] * vector[b]
        vector[a] *= factor[a, a]
    for a in range(size - 1, -1, -1):
        vector[a] *= factor[a, a]
        for b in range(a):
            vector[b] -= factor[a, b] * vector[a]


@njit(cache=True, error_model="numpy")
def _forward(
    gamma: np.ndarray, slots: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count, width = slots.shape[:2]
    weights, variances, shifts = np.zeros((count, width)), np.empty(count), np.empty(count)
    factors = np.empty((count, width - 2, width - 2))
    base, cross, kriging = np.empty(width), np.empty(width), np.empty(width)
    for i in range(count):
        slot, factor, size = slots[i], factors[i], sizes[i] - 2
        own = gamma[slot[0, 1]]
        for a in range(size):
            base[a] = gamma[slot[1, a + 2]]
            kriging[a] = cross[a] = own + base[a] - gamma[slot[0, a + 2]]
            for b in range(a + 1):
                rest = base[a] + base[b] - gamma[slot[a + 2, b + 2]]
                for c in range(b):
                    rest -= factor[a, c] * factor[b, c]
                factor[a, b] = rest * factor[b, b] if b < a else 1 / math.sqrt(rest)
        _solve(factor, kriging, size)
        weights[i, 0], weights[i, 1], variances[i], shifts[i] = 1.0, -1.0, 2 * own, own
        for a in range(size):
            weights[i, a + 2] = -kriging[a]
            weights[i, 1] += kriging[a]
            variances[i] -= kriging[a] * cross[a]
            shifts[i] -= kriging[a] * base[a]
    return weights, variances, shifts, factors


@njit(cache=True, error_model="numpy")
def _backward(
    gamma: np.ndarray,
    slots: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    by_weight: np.ndarray,
    by_variance: np.ndarray,
    by_shift: np.ndarray,
) -> np.ndarray:
    """dw = Θ dΓ w with the neighbours' Θ, dσ² = −w'dΓ w and dμ = (dΓ w + Γ dw)_k, so G = p w'."""
    by_gamma, p = np.zeros_like(gamma), np.empty(slots.shape[1])
    for i in range(len(slots)):
        slot, w, size = slots[i], weights[i], sizes[i]
        for a in range(2, size):
            p[a] = by_weight[i, a] - by_weight[i, 1] + by_shift[i] * gamma[slot[1, a]]
        _solve(factors[i], p[2:], size - 2)
        p[0], p[1] = 0.0, by_shift[i] - p[2:size].sum()
        for a in range(size):
            p[a] -= by_variance[i] * w[a]
            for b in range(a):
                by_gamma[slot[a, b]] += p[a] * w[b] + p[b] * w[a]
    return by_gamma
