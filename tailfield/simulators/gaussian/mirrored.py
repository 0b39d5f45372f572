"""A whole rectangular grid, by four small factors in place of one large one."""

import functools

import numpy as np
from numba import njit

from tailfield.simulators.gaussian.base import Gamma, GaussianField
from tailfield.simulators.gaussian.dense import Factor, covariance_of
from tailfield.simulators.gaussian.lattice import Lattice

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
        return _unfold(parts[0], parts[1], parts[2], parts[3], *self.shape).reshape(n, -1)


def _table(by_lag: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """γ by (column, row lag, other column): each site's row of γ is a slice of it."""
    rows, columns = by_lag.shape
    down, across = np.abs(np.arange(1 - rows, rows)), np.arange(columns)
    table = by_lag[down][:, np.abs(across[:, None] - across)].transpose(1, 0, 2)
    start = (cells[:, 1] * len(down) + rows - 1 - cells[:, 0]) * columns
    return np.ascontiguousarray(table), start


def _part_covariance(by_lag: np.ndarray, signs: tuple[int, int], unit_variance: bool) -> np.ndarray:
    folded = _fold(by_lag, *signs)
    if signs != (1, 1):  # An odd part is a contrast, so its covariance is that of −γ.
        return np.negative(folded, out=folded)
    if unit_variance:
        return 1 - folded
    half = folded.diagonal() / 2
    return covariance_of(folded - half - half[:, None], unit_variance=False)


@njit(cache=True)
def _fold(by_lag: np.ndarray, row_sign: int, column_sign: int) -> np.ndarray:
    """The signed mean of γ from a site of the first quarter to the four images of another.

    An odd part is zero on a middle row or column, which is left out.
    """
    rows, columns = by_lag.shape
    height, width = (rows + (row_sign > 0)) // 2, (columns + (column_sign > 0)) // 2
    across = np.empty((rows, width, width))
    for lag in range(rows):
        for x in range(width):
            for u in range(width):
                mirrored = by_lag[lag, columns - 1 - x - u]
                across[lag, x, u] = (by_lag[lag, abs(x - u)] + column_sign * mirrored) / 4
    folded = np.empty((height, width, height, width))
    for y in range(height):
        for x in range(width):
            for v in range(height):
                for u in range(width):
                    mirrored = across[rows - 1 - y - v, x, u]
                    folded[y, x, v, u] = across[abs(y - v), x, u] + row_sign * mirrored
    return folded.reshape(height * width, height * width)


@njit(cache=True)
def _unfold(
    even: np.ndarray,
    odd_across: np.ndarray,
    odd_down: np.ndarray,
    odd: np.ndarray,
    rows: int,
    columns: int,
) -> np.ndarray:
    fields = np.empty((len(even), rows, columns))
    wide, narrow = (columns + 1) // 2, columns // 2
    for k in range(len(even)):
        for y in range((rows + 1) // 2):
            top, bottom, paired = fields[k, y], fields[k, rows - 1 - y], y < rows // 2
            for x in range(wide):
                a = even[k, y * wide + x]
                b = odd_across[k, y * narrow + x] if x < narrow else 0.0
                c = odd_down[k, y * wide + x] if paired else 0.0
                d = odd[k, y * narrow + x] if paired and x < narrow else 0.0
                top[x], top[columns - 1 - x] = a + b + c + d, a - b + c - d
                bottom[x], bottom[columns - 1 - x] = a + b - c - d, a - b - c + d
    return fields
