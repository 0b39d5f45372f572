"""A whole rectangular grid, by four small factors in place of one large one."""

import functools

import numpy as np

from tailfield.simulators.gaussian.base import Gamma, GaussianField
from tailfield.simulators.gaussian.dense import Factor, covariance_of
from tailfield.simulators.gaussian.lattice import Lattice
from tailfield.simulators.gaussian.mirrored_kernels import fold, unfold

_FEWEST_SITES = 200  # Below this, four calls cost more than they save.


class MirroredField(GaussianField):
    """Mirroring either axis leaves γ as it is, so the field's even and odd parts along the two
    axes are independent. Each of the four lives on a quarter of the grid: factoring costs a
    sixteenth of the dense work, and a draw a quarter.
    """

    method = "dense factor"

    @staticmethod
    def suits(lattice: Lattice) -> bool:
        return len(lattice.cells) >= _FEWEST_SITES and lattice.complete and lattice.rectangular

    def __init__(self, gamma: Gamma, lattice: Lattice, unit_variance: bool) -> None:
        self.gamma, self.unit_variance, self.shape = gamma, unit_variance, lattice.shape
        by_lag = gamma.rows(np.array([0])).reshape(self.shape)
        self.parts = [
            Factor(functools.partial(_part_covariance, by_lag, signs, unit_variance))
            for signs in [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        ]
        gamma.store(*_table(by_lag, lattice.cells))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        parts = [part.draw(n, rng) for part in self.parts]
        return unfold(parts[0], parts[1], parts[2], parts[3], *self.shape).reshape(n, -1)


def _table(by_lag: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """γ by (column, row lag, other column): each site's row of γ is a slice of it."""
    rows, columns = by_lag.shape
    down, across = np.abs(np.arange(1 - rows, rows)), np.arange(columns)
    table = by_lag[down][:, np.abs(across[:, None] - across)].transpose(1, 0, 2)
    start = (cells[:, 1] * len(down) + rows - 1 - cells[:, 0]) * columns
    return np.ascontiguousarray(table), start


def _part_covariance(by_lag: np.ndarray, signs: tuple[int, int], unit_variance: bool) -> np.ndarray:
    folded = fold(by_lag, *signs)
    if signs != (1, 1):  # An odd part is a contrast, so its covariance is that of −γ.
        return np.negative(folded, out=folded)
    if unit_variance:
        return 1 - folded
    half = folded.diagonal() / 2
    return covariance_of(folded - half - half[:, None], unit_variance=False)
