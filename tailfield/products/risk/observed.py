"""The record's own answers to a question."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.data.records.observations import Observations
from tailfield.products.risk.question import Question

_LEAST_COVERAGE = 0.95
_BUSIEST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class ObservedRisk:
    """The rows of the data that have nearly all the chosen sites. The sites seen stand for the few
    that are not, so a gap is never a zero."""

    question: Question
    values: np.ndarray

    @classmethod
    def of(cls, data: Observations, question: Question) -> ObservedRisk:
        values = data.values[:, question.index]
        seen, weights = ~np.isnan(values), question.weights
        coverage = np.minimum(seen.mean(axis=1), seen @ weights / weights.sum())
        return cls(question, values[coverage >= _LEAST_COVERAGE])

    @property
    def years(self) -> float:
        return len(self.values) / self.question.per_year

    @property
    def totals(self) -> np.ndarray:
        weights, seen = self.question.weights, ~np.isnan(self.values)
        return np.where(seen, self.values, 0) @ weights * weights.sum() / (seen @ weights)

    def joint_counts(self, site_levels: np.ndarray) -> np.ndarray:
        """On how many rows at least k sites passed their levels (period, k); NaN if unknown."""
        share = (~np.isnan(self.values)).mean(axis=1)
        counts = np.rint([(self.values > levels).sum(axis=1) / share for levels in site_levels])
        found = (counts[:, None] >= self.question.at_least[:, None]).sum(axis=2)
        return np.where(
            np.isnan(site_levels).any(axis=1, keepdims=True) | (not self.years), np.nan, found
        )

    def total_levels(self) -> np.ndarray:
        """Empirical return levels; NaN for periods longer than the record."""
        survival = self.question.survival
        if not self.years:
            return np.full(len(survival), np.nan)
        levels = np.quantile(self.totals, 1 - survival, method="weibull")
        return np.where(survival * (len(self.values) + 1) >= 1, levels, np.nan)

    def mean_run(self) -> float:
        """How many rows in succession a large total lasts, on average; NaN in a short record."""
        if len(self.values) * _BUSIEST_SHARE < 10:
            return np.nan
        high = self.totals >= np.quantile(self.totals, 1 - _BUSIEST_SHARE)
        return high.sum() / np.count_nonzero(np.diff(high.astype(int), prepend=0) == 1)
