"""An empirical body with a generalised Pareto tail (Shao, Richards and Huser, §5.1)."""

import numpy as np

from tailfield.models.margins.rank import RankMargins
from tailfield.models.margins.shape import bend, straighten


class GPDMargins(RankMargins):
    """P(Y > y) = rate · (1 + shape (y − threshold) / scale)^(−1/shape) above the threshold.

    Below it the ranks hold, and the two meet there. A site with no tail has NaN for all four.
    """

    kind = "gpd"

    def _survival(self, values: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        survival = super()._survival(values, sites, months)
        above = np.nonzero(values > self["threshold"][sites])
        threshold, rate, scale, shape = self._tails(sites, above[1])
        survival[above] = rate * np.exp(-straighten((values[above] - threshold) / scale, shape))
        return survival

    def _level(self, survival: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        level = super()._level(survival, sites, months)
        above = np.nonzero(survival < self["rate"][sites])
        threshold, rate, scale, shape = self._tails(sites, above[1])
        level[above] = threshold + scale * bend(np.log(rate / survival[above]), shape)
        return level

    def _tails(self, sites: slice, columns: np.ndarray) -> list[np.ndarray]:
        return [self[name][sites][columns] for name in ("threshold", "rate", "scale", "shape")]
