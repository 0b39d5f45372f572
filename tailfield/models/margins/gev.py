"""Generalised extreme-value margins, plain or seasonal."""

import numpy as np

from tailfield.errors import InputError
from tailfield.models.margins.base import Margins
from tailfield.models.margins.shape import bend, straighten

_BISECTIONS = 50


def harmonics(months: np.ndarray) -> np.ndarray:
    """A row (1, sin, cos) of 2π·month/12 for each month."""
    angle = 2 * np.pi * np.asarray(months) / 12
    return np.column_stack([np.ones(len(angle)), np.sin(angle), np.cos(angle)])


class GEVMargins(Margins):
    """F(y) = exp(−(1 + shape (y − loc) / scale)^(−1/shape)).

    In seasonal margins, loc and log scale each gain a sine and a cosine of the month (Shao, Hazra,
    Richards and Huser, equation 13), and `month_share` gives each month's share of the record.
    """

    kind = "gev"

    @property
    def seasonal(self) -> bool:
        return "loc_sin" in self.parameters

    def overall_level(self, survival: float) -> np.ndarray:
        if not self.seasonal:
            return super().overall_level(survival)
        months = np.flatnonzero(self["month_share"]) + 1
        by_month = self.level(np.full((len(months), len(self)), survival), months)
        low, high = by_month.min(axis=0), by_month.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            chances = self.survival(np.broadcast_to(middle, by_month.shape), months)
            too_low = self["month_share"][months - 1] @ chances > survival
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return (low + high) / 2

    def _survival(self, values: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        loc, scale = self._loc_and_scale(sites, months)
        with np.errstate(over="ignore"):
            return -np.expm1(-np.exp(-straighten((values - loc) / scale, self["shape"][sites])))

    def _level(self, survival: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        loc, scale = self._loc_and_scale(sites, months)
        return loc + scale * bend(-np.log(-np.log1p(-survival)), self["shape"][sites])

    def _loc_and_scale(self, sites: slice, months: np.ndarray | None) -> tuple[np.ndarray, ...]:
        loc, scale = self["loc"][sites], self["scale"][sites]
        if not self.seasonal:
            return loc, scale
        if months is None:
            raise InputError("Seasonal margins need each row's month; give data with dates.")
        waves = harmonics(months)[:, 1:]
        shift, stretch = (
            waves @ np.stack([self[f"{name}_sin"][sites], self[f"{name}_cos"][sites]])
            for name in ("loc", "log_scale")
        )
        return loc + shift, scale * np.exp(stretch)
