"""An empirical body with a generalised Pareto tail (Shao, Richards and Huser, §5.1)."""

import numpy as np

from tailfield.data.records.observations import Observations
from tailfield.estimators.margins import site_warnings
from tailfield.estimators.margins.kolmogorov import fitted_null
from tailfield.estimators.margins.rank import RankMargins
from tailfield.estimators.margins.shape import bend, shapes_in_words, straighten
from tailfield.estimators.margins.tails import default_tail_level, fit_tails
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins import Margins


class GPDMargins(RankMargins):
    """P(Y > y) = rate · (1 + shape (y − threshold) / scale)^(−1/shape) above the threshold.

    Below it the ranks hold, and the two meet there. A site with no tail has NaN for all four.
    """

    kind = "gpd"
    options = ("tail_level",)

    @classmethod
    def defaults(cls, spec: FitSpec, observations: Observations) -> FitSpec:
        return (
            spec if spec.tail_level else spec.replace(tail_level=default_tail_level(observations))
        )

    @classmethod
    def fit(cls, observations: Observations, spec: FitSpec) -> Margins:
        ranks = RankMargins.of(observations.values, observations.sites.names)
        return cls(fit_tails(ranks, spec.tail_level or default_tail_level(observations)))

    def fitted_share(self) -> np.ndarray:
        return np.nan_to_num(self["rate"])

    def describe(self) -> str:
        if not self.fitted_share().any():
            return super().describe()
        level, shapes = self.parameters.attrs["tail_level"], shapes_in_words(self["shape"])
        return f"Each site has a GPD tail above its {level:g} quantile; {shapes}."

    def maps(self) -> dict[str, np.ndarray]:
        return {name: self[name] for name in ("threshold", "scale", "shape")}

    def cautions(self, values: np.ndarray) -> tuple[str, ...]:
        level = self.parameters.attrs["tail_level"]
        dry = (site_warnings.dry_share(values) > level) & (self.fitted_share() > 0)
        sentence = (
            f"over {level:.0%} of the values equal the lowest, as in a mostly dry record, so the "
            "tail is fitted to all the others."
        )
        troubles = site_warnings.fallbacks(self, "excesses", "an exponential tail")
        return site_warnings.named(self, [*troubles, (dry, sentence)])

    def null_of_test(self, size: int) -> tuple[float, float] | None:
        return fitted_null(self, False, size)

    def _survival(self, values: np.ndarray, sites: slice) -> np.ndarray:
        survival = super()._survival(values, sites)
        above = np.nonzero(values > self["threshold"][sites])
        threshold, rate, scale, shape = self._tails(sites, above[1])
        survival[above] = rate * np.exp(-straighten((values[above] - threshold) / scale, shape))
        return survival

    def _level(self, survival: np.ndarray, sites: slice) -> np.ndarray:
        level = super()._level(survival, sites)
        above = np.nonzero(survival < self["rate"][sites])
        threshold, rate, scale, shape = self._tails(sites, above[1])
        level[above] = threshold + scale * bend(np.log(rate / survival[above]), shape)
        return level

    def _tails(self, sites: slice, columns: np.ndarray) -> list[np.ndarray]:
        return [self[name][sites][columns] for name in ("threshold", "rate", "scale", "shape")]
