"""The figures that an analysis opens with: how often many sites pass rare levels together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tailfield.data.records.calendar import rows_per_year
from tailfield.data.space.neighbours import spread_subset
from tailfield.diagnostics.back_test import MOST_SITES
from tailfield.estimators.margins.rank import uniform_scores
from tailfield.estimators.problem import TaskMap
from tailfield.estimators.result import Fit
from tailfield.models.model import Model
from tailfield.products.risk import steady_record
from tailfield.products.risk.episodes import COUNTS, Clustering
from tailfield.products.risk.figures import Answers, Catalogue, tightened
from tailfield.products.risk.question import Question

_YEARS, _ROWS = (10, 100), (100, 1000)
_EVENT_VALUES, _FEWEST_EVENTS, _MOST_EVENTS = 5_000_000, 6000, 60_000
_RIVALS_FEWER = 3
_ALL_BUT_RULED_OUT = 0.02  # Episodes that the model expects in the whole record.


@dataclass(frozen=True, eq=False)
class Outlook:
    """Each table is by (period, at_least), with a column for each family, the fit's own first.

    `rates` counts rows in a `unit`: a year, or a row where the data have no dates. `episodes`
    counts a run of such rows once. Where `bound` holds, both are upper limits.
    `observed` counts such rows in the record, which is `length` units long.
    """

    rates: pd.DataFrame
    episodes: pd.DataFrame
    bound: pd.DataFrame
    unit: str
    sites: int
    observed: pd.Series
    length: float

    @classmethod
    def of(cls, fit: Fit, others: Sequence[Model], task_map: TaskMap) -> Outlook:
        sites, per_year = fit.data.sites, rows_per_year(fit.data)
        names = sites.names[np.sort(spread_subset(sites.cartesian(), MOST_SITES))].tolist()
        periods = [t for t in (_YEARS if per_year else _ROWS) if t * (per_year or 1) > 1] or [1000]
        counts = [1, math.ceil(len(names) / 4), math.ceil(len(names) / 2)]
        n = int(np.clip(_EVENT_VALUES / len(names), _FEWEST_EVENTS, _MOST_EVENTS))
        question = Question.about(fit.data, names, None, periods, counts, per_year or 1, n)
        models = [fit.model, *others]
        # The fit's own answer is worth more events than its rivals'.
        asked = [question, *[replace(question, n=n // _RIVALS_FEWER)] * len(others)]
        found = task_map(_answers, fit.spec.seed, list(zip(models, asked, strict=True)))
        clustering = Clustering.of(fit, steady_record(fit), question)
        cells = [question.years, question.at_least]
        index = pd.MultiIndex.from_product(cells, names=["period", "at_least"])
        rates, episodes, bound = (
            pd.DataFrame(
                np.reshape(parts, (len(models), -1)).T, index, [m.process.name for m in models]
            )
            for parts in (
                [answers.rates for answers in found],
                [clustering.episodes(answers.rates, COUNTS) for answers in found],
                [answers.bound for answers in found],
            )
        )
        observed = pd.Series(_observed(fit, question).ravel(), index)
        length = len(fit.data) / question.per_year
        return cls(
            rates, episodes, bound, "year" if per_year else "row", len(names), observed, length
        )

    @property
    def contradicted(self) -> pd.Series:
        """The record's counts where it holds what the model all but rules out. The back-test
        passes over these, since they are too few rows."""
        expected = self.episodes.iloc[:, 0] * self.length
        return self.observed[(self.observed > 0) & (expected < _ALL_BUT_RULED_OUT)]

    def metrics(self) -> dict[str, float]:
        """The rates that are no mere bounds, by the names that `risk` gives them."""
        known = self.rates.iloc[:, 0][~self.bound.iloc[:, 0] & (self.unit == "year")]
        return {f"rate_k{k}_{years:g}y": rate for (years, k), rate in known.items()}


def _answers(seed: int, task: tuple[Model, Question]) -> Answers:
    found = Catalogue.simulate(*task, seed).answers()
    return replace(found, rates=np.where(found.bound, tightened(found.rates), found.rates))


def _observed(fit: Fit, question: Question) -> np.ndarray:
    """Rows by (period, k), by ranks. Gaps, and periods longer than a record, only lower it."""
    ranks = uniform_scores(fit.steady_data.values[:, question.index])
    passing = np.array([(ranks > 1 - chance).sum(axis=1) for chance in question.survival])
    return (passing[:, None] >= question.at_least[:, None]).sum(axis=2)
