"""Generalised extreme-value margins, plain or seasonal."""

import numpy as np

from tailfield.data.records.observations import Observations
from tailfield.errors import InputError
from tailfield.estimators.margins import site_warnings
from tailfield.estimators.margins.kolmogorov import fitted_null
from tailfield.estimators.margins.maxima import fit_gev, harmonics
from tailfield.estimators.margins.shape import bend, shapes_in_words, straighten
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins import Margins, Rows

_BISECTIONS = 50
_DRY_SHARE = 0.2


class GEVMargins(Margins):
    """F(y) = exp(−(1 + shape (y − loc) / scale)^(−1/shape)).

    In seasonal margins, loc and log scale each gain a sine and a cosine of the month (Shao, Hazra,
    Richards and Huser, equation 13), and `month_share` gives each month's share of the record.
    """

    kind = "gev"
    for_maxima = True
    options = ("seasonal", "smooth_margins")

    @classmethod
    def fit(cls, observations: Observations, spec: FitSpec) -> Margins:
        smooth = spec.seasonal if spec.smooth_margins is None else spec.smooth_margins
        return cls(fit_gev(observations, spec.seasonal, smooth))

    @property
    def varies_by_row(self) -> bool:
        return "loc_sin" in self.parameters

    def usual_rows(self, numbers: np.ndarray) -> Rows:
        """The months of the record, in turn."""
        if not self.varies_by_row:
            return Rows()
        seen = np.flatnonzero(self["month_share"]) + 1
        return Rows(seen[numbers % len(seen)])

    def describe(self) -> str:
        form = "a seasonal GEV" if self.varies_by_row else "a GEV"
        form += ", smoothed over space" if self.parameters.attrs["smoothed"] else ""
        return f"Each site has {form}; {shapes_in_words(self['shape'])}."

    def maps(self) -> dict[str, np.ndarray]:
        fields = {"location": self["loc"], "scale": self["scale"], "shape": self["shape"]}
        for name, term in [("location", "loc"), ("log scale", "log_scale")] * self.varies_by_row:
            sine, cosine = self[f"{term}_sin"], self[f"{term}_cos"]
            fields[f"{name}: amplitude"] = np.hypot(sine, cosine)
            fields[f"{name}: peak month"] = (np.arctan2(sine, cosine) * 6 / np.pi - 0.5) % 12 + 0.5
        return fields

    def cautions(self, values: np.ndarray) -> tuple[str, ...]:
        sentence = (
            "over a fifth of the maxima equal the lowest value, as in a dry or coarsely rounded "
            "record, which no GEV describes well; use longer blocks, or --margins rank."
        )
        dry = site_warnings.dry_share(values) > _DRY_SHARE
        troubles = site_warnings.fallbacks(self, "maxima", "a Gumbel distribution")
        return site_warnings.named(self, [*troubles, (dry, sentence)])

    def null_of_test(self, size: int) -> tuple[float, float] | None:
        """Smoothed parameters follow a site's own values too loosely for the correction to hold."""
        return None if self.parameters.attrs.get("smoothed") else fitted_null(self, True, size)

    def overall_level(self, survival: float) -> np.ndarray:
        if not self.varies_by_row:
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

    def _survival(self, values: np.ndarray, sites: slice) -> np.ndarray:
        loc, scale = self._loc_and_scale(sites)
        with np.errstate(over="ignore"):
            return -np.expm1(-np.exp(-straighten((values - loc) / scale, self["shape"][sites])))

    def _level(self, survival: np.ndarray, sites: slice) -> np.ndarray:
        loc, scale = self._loc_and_scale(sites)
        return loc + scale * bend(-np.log(-np.log1p(-survival)), self["shape"][sites])

    def _loc_and_scale(self, sites: slice) -> tuple[np.ndarray, ...]:
        loc, scale = self["loc"][sites], self["scale"][sites]
        if not self.varies_by_row:
            return loc, scale
        if (months := self.rows.months) is None:
            raise InputError("Seasonal margins need each row's month; give data with dates.")
        waves = harmonics(months)[:, 1:]
        shift, stretch = (
            waves @ np.stack([self[f"{name}_sin"][sites], self[f"{name}_cos"][sites]])
            for name in ("loc", "log_scale")
        )
        return loc + shift, scale * np.exp(stretch)
