"""How a trend acts on values: Y = Y₀ + b·g (`shift`) or Y = Y₀ exp(b·g) (`scale`)."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from tailfield.data.memory.slices import bounded_slices

_TIED_SHARE = 0.1


@dataclass(frozen=True)
class Form:
    """`change` is b·g. Values at a site's `floor`, such as dry days, stay there and so stay tied;
    the others stay above it. A site with no floor has −∞."""

    multiplies: bool

    def moved(self, values: np.ndarray, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
        moved = values * np.exp(change) if self.multiplies else values + change
        if not (floor > (0 if self.multiplies else -np.inf)).any():
            return moved
        lowest = floor * (1 + 1e-12 * np.sign(floor)) + 1e-30
        return np.where(values <= floor, values, np.maximum(moved, lowest))

    def removed(
        self, values: np.ndarray, covariates: np.ndarray, slopes: np.ndarray, floor: np.ndarray
    ) -> np.ndarray:
        """Y₀, from Y (time, site), g (time, name) and b (site, name)."""
        steady = np.empty(values.shape)
        for rows in bounded_slices(*values.shape):
            steady[rows] = self.moved(values[rows], -products(covariates[rows], slopes), floor)
        return steady

    def linear(self, values: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Values (site, time) on the scale on which the trend is a shift, with −∞ at the floor."""
        if not self.multiplies:
            linear = (values - np.fmax.reduce(values, axis=0)).T
            linear = linear.astype(np.float32, order="C")
        else:
            with np.errstate(divide="ignore"):
                linear = np.log(values.T.astype(np.float32, order="C"))
        if (floor > (0 if self.multiplies else -np.inf)).any():
            linear[(values <= floor).T] = -np.inf
        return linear

    def scores(
        self, values: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's derivative by b·g, and its curvature, from `value_scores`."""
        if not self.multiplies:
            return first, second
        return first * values - 1, (second * values + first) * values


FORMS = {"shift": Form(multiplies=False), "scale": Form(multiplies=True)}


def products(covariates: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """b·g (time, site), summed in a fixed order, so that a value has the same bits in the fit and
    afterwards, and finds its ties among the ranks."""
    return reduce(np.add, (np.outer(g, b) for g, b in zip(covariates.T, slopes.T, strict=True)))


def floors(values: np.ndarray) -> np.ndarray:
    """Each site's lowest value, where that is a repeated zero or a tenth of the record."""
    lowest = np.fmin.reduce(values, axis=0)
    ties = np.count_nonzero(values == lowest, axis=0)
    many = ties >= np.maximum(_TIED_SHARE * np.count_nonzero(values >= lowest, axis=0), 5)
    return np.where(many | ((lowest == 0) & (ties > 1)), lowest, -np.inf)
