"""Weighted least squares on conditional exceedance probabilities (CEPs).

    loss = Σ_{i<j} (χ_ij − π_ij)² / (2 − π_ij),

where π_ij is the empirical CEP of sites i and j, and χ_ij the model's. The weight favours strongly
dependent pairs. Shao, Richards and Huser (2026), equation 6.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from tailfield.estimators.gradients import with_gradient
from tailfield.estimators.pareto.wls_kernels import STRIPES, pair_pass, table_nodes
from tailfield.families.brown_resnick import RPareto
from tailfield.models.plane import Plane

_PROCESS = RPareto()
_CHUNK = 2**20


def squared_errors(chi: Tensor, cep: Tensor) -> Tensor:
    return (chi - cep).square() / (2 - cep)


class ListedPairsLoss:
    """The loss on any list of pairs and any device, summed in chunks to bound the memory."""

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
    """The loss over all pairs in one compiled pass, which stores nothing for each pair.

    χ and its slope are tabulated against the squared distance, and each pair interpolates them.
    """

    def __init__(self, plane: Plane, cep: np.ndarray) -> None:
        self.plane, self.cep, self.size = plane, cep, int(np.count_nonzero(~np.isnan(cep)))

    def __call__(self, points: Tensor) -> Tensor:
        axes = np.ascontiguousarray(points.detach().numpy().T)
        widest = np.square(np.ptp(axes, axis=1)).sum()
        if not 1e-200 < widest < 1e200:
            return points.sum() * math.nan
        nodes = table_nodes(widest)
        with torch.enable_grad():
            square = torch.from_numpy(nodes).requires_grad_()
            chi = _PROCESS.chi(self.plane.gamma_at(square.sqrt()))
            (slope,) = torch.autograd.grad(chi.sum(), square, retain_graph=True)
        values = np.column_stack([chi.detach().numpy(), slope.numpy()])
        table = np.hstack([values, np.diff(values, axis=0, append=values[-1:])]).ravel()

        def stripe(offset: int) -> tuple[float, np.ndarray, np.ndarray]:
            return pair_pass(axes, self.cep, table, nodes[0], offset)

        with ThreadPoolExecutor(min(torch.get_num_threads(), STRIPES)) as threads:
            stripes = list(threads.map(stripe, range(STRIPES)))
        value, by_axis, by_node = (np.sum(parts, axis=0) for parts in zip(*stripes, strict=True))
        return with_gradient(value, (points, by_axis.T), (chi, by_node))
