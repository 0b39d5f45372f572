"""Weighted least squares on CEPs: Σ (χ_ij − π_ij)² / (2 − π_ij) (Shao, Richards and Huser, (6))."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numba import njit
from torch import Tensor

from tailfield.estimators.gradients import with_gradient
from tailfield.models.plane import Plane
from tailfield.models.processes import RPareto

_PROCESS = RPareto()
_CHUNK = 2**20
_CELL_BITS = 7  # The table has 2^7 cells for each doubling of the squared distance.
_SHIFT = 52 - _CELL_BITS
_OCTAVES = 48
_STRIPES = 4  # Fixed, so that the sum's rounding does not depend on the number of threads.


def squared_errors(chi: Tensor, cep: Tensor) -> Tensor:
    return (chi - cep).square() / (2 - cep)


class ListedPairsLoss:
    """The plain form, on any list of pairs and any device. Chunks bound autograd's memory."""

    def __init__(self, plane: Plane, cep: np.ndarray, first: np.ndarray, second: np.ndarray):
        known = ~np.isnan(cep)
        self.plane, self.cep = plane, plane.tensor(cep[known])
        self.pairs = torch.tensor(np.stack([first, second])[:, known], device=self.cep.device)
        self.size = len(self.cep)

    def __call__(self, points: Tensor) -> Tensor:
        if self.size <= _CHUNK:
            return self._chunk(points, 0)
        from torch.utils.checkpoint import checkpoint

        starts = range(0, self.size, _CHUNK)
        parts = [checkpoint(self._chunk, points, start, use_reentrant=False) for start in starts]
        return torch.stack(parts).sum()

    def _chunk(self, points: Tensor, start: int) -> Tensor:
        first, second = self.pairs[:, start : start + _CHUNK]
        gamma = self.plane.gamma(points.index_select(0, first), points.index_select(0, second))
        return squared_errors(_PROCESS.chi(gamma), self.cep[start : start + _CHUNK]).sum()


class AllPairsLoss:
    """The same over all pairs in one compiled pass, with no temporary of their size.

    χ and its slope are tabulated against the squared distance s. The nodes are the doubles whose
    low bits are zero, so they are nearly log-spaced and a pair finds its cell by a shift.
    """

    def __init__(self, plane: Plane, cep: np.ndarray) -> None:
        self.plane, self.cep, self.size = plane, cep, int(np.count_nonzero(~np.isnan(cep)))

    def __call__(self, points: Tensor) -> Tensor:
        axes = np.zeros((3, len(points)))
        axes[: points.shape[1]] = points.detach().numpy().T
        widest = np.square(np.ptp(axes, axis=1)).sum()
        if not 1e-200 < widest < 1e200:
            return points.sum() * math.nan
        first_cell = (int(widest.view(np.int64)) >> _SHIFT) + 3 - (_OCTAVES << _CELL_BITS)
        nodes = ((first_cell + np.arange(_OCTAVES << _CELL_BITS)) << _SHIFT).view(np.float64)
        with torch.enable_grad():
            square = torch.from_numpy(nodes).requires_grad_()
            chi = _PROCESS.chi(self.plane.gamma_at(square.sqrt()))
            (slope,) = torch.autograd.grad(chi.sum(), square, retain_graph=True)
        table = np.column_stack([chi.detach().numpy(), slope.numpy()])

        def stripe(offset: int) -> tuple[float, np.ndarray, np.ndarray]:
            return _pair_pass(axes, self.cep, table, nodes[0], offset)

        with ThreadPoolExecutor(min(torch.get_num_threads(), _STRIPES)) as threads:
            stripes = list(threads.map(stripe, range(_STRIPES)))
        value, by_axis, by_node = (np.sum(parts, axis=0) for parts in zip(*stripes, strict=True))
        return with_gradient(value, (points, by_axis[: points.shape[1]].T), (chi, by_node))


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy")
def _pair_pass(
    axes: np.ndarray, cep: np.ndarray, table: np.ndarray, smallest: float, offset: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The loss over every _STRIPES-th row, and its gradient by coordinate and by tabulated χ."""
    count = axes.shape[1]
    total, by_axis, by_node = 0.0, np.zeros_like(axes), np.zeros(len(table))
    squares, pulls = np.empty(count), np.empty(count)
    bits, first_cell = squares.view(np.int64), np.float64(smallest).view(np.int64) >> _SHIFT
    for i in range(offset, count - 1, _STRIPES):
        x, y, z = axes[0, i + 1 :], axes[1, i + 1 :], axes[2, i + 1 :]
        xi, yi, zi, later = axes[0, i], axes[1, i], axes[2, i], count - 1 - i
        row = cep[i * (2 * count - i - 1) // 2 :]
        for j in range(later):
            squares[j] = max((xi - x[j]) ** 2 + (yi - y[j]) ** 2 + (zi - z[j]) ** 2, smallest)
        for j in range(later):
            target, pulls[j] = row[j], 0.0
            if target == target:
                cell = np.uint64((bits[j] >> _SHIFT) - first_cell)
                above = cell + np.uint64(1)
                part = (bits[j] & ((1 << _SHIFT) - 1)) * (1.0 / (1 << _SHIFT))
                error = table[cell, 0] + part * (table[above, 0] - table[cell, 0]) - target
                by_chi = 2 * error / (2.0 - target)
                total += 0.5 * by_chi * error
                by_node[cell] += by_chi * (1 - part)
                by_node[above] += by_chi * part
                pulls[j] = 2 * by_chi * (table[cell, 1] + part * (table[above, 1] - table[cell, 1]))
        for axis in range(3):
            others, by_other, own = axes[axis, i + 1 :], by_axis[axis, i + 1 :], 0.0
            here = axes[axis, i]
            for j in range(later):
                force = pulls[j] * (here - others[j])
                own += force
                by_other[j] -= force
            by_axis[axis, i] += own
    return total, by_axis, by_node
