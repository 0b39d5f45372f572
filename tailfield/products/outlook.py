"""The figures that an analysis opens with: how often many sites pass rare levels together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailfield.data.records.calendar import rows_per_year
from tailfield.data.space.neighbours import spread_subset
from tailfield.diagnostics.back_test import MOST_SITES
from tailfield.estimators.problem import TaskMap
from tailfield.estimators.result import Fit
from tailfield.models.model import Model
from tailfield.products.risk.figures import Catalogue
from tailfield.products.risk.question import Question

_YEARS, _ROWS = (10, 100), (100, 1000)
_EVENT_VALUES, _FEWEST_EVENTS, _MOST_EVENTS = 2_000_000, 4000, 30_000


@dataclass(frozen=True, eq=False)
class Outlook:
    """`rates` is by (period, at_least), with a column for each family, the fit's own first. A rate
    counts rows a `unit`: a year, or a row where the data have no dates."""

    rates: pd.DataFrame
    unit: str
    sites: int

    @classmethod
    def of(cls, fit: Fit, others: Sequence[Model], task_map: TaskMap) -> Outlook:
        sites, per_year = fit.data.sites, rows_per_year(fit.data)
        names = sites.names[np.sort(spread_subset(sites.cartesian(), MOST_SITES))].tolist()
        periods = [t for t in (_YEARS if per_year else _ROWS) if t * (per_year or 1) > 1] or [1000]
        counts = [1, math.ceil(len(names) / 4), math.ceil(len(names) / 2)]
        n = int(np.clip(_EVENT_VALUES / len(names), _FEWEST_EVENTS, _MOST_EVENTS))
        question = Question.about(fit.data, names, None, periods, counts, per_year or 1, n)
        models = [fit.model, *others]
        found = task_map(_rates, (question, fit.spec.seed), models)
        cells = [question.years, question.at_least]
        index = pd.MultiIndex.from_product(cells, names=["period", "at_least"])
        columns = {model.process.name: rates for model, rates in zip(models, found, strict=True)}
        return cls(pd.DataFrame(columns, index), "year" if per_year else "row", len(names))

    def metrics(self) -> dict[str, float]:
        """By the names that `risk` gives them."""
        rates = self.rates.iloc[:, 0] if self.unit == "year" else {}
        return {f"rate_k{k}_{years:g}y": rate for (years, k), rate in rates.items()}


def _rates(shared: tuple[Question, int], model: Model) -> np.ndarray:
    return Catalogue.simulate(model, *shared).joint_rates().ravel()
