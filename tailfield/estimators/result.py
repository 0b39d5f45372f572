"""A finished fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailfield.data.records.observations import Observations
from tailfield.estimators.optimiser import Optimum
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins import standardise
from tailfield.models.model import Model


@dataclass(frozen=True, eq=False)
class Fit:
    """The spec with its defaults filled, the model, its data, and how the optimisation went.

    The fit of an analysis has `rivals`: the best fit of each other family, on the same margins.
    """

    spec: FitSpec
    model: Model
    data: Observations
    optimum: Optimum
    metrics: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    rivals: tuple[Fit, ...] = ()

    @property
    def parameters(self) -> dict[str, float]:
        return self.model.parameters

    @property
    def objective(self) -> float:
        return self.optimum.objective

    @property
    def converged(self) -> bool:
        return self.optimum.converged

    @cached_property
    def standardised(self) -> np.ndarray:
        """The data's values on the process's scale."""
        return standardise(self.data, self.model.margins, self.model.process.scale)

    @property
    def steady_data(self) -> Observations:
        """The data without what the margins say changes in time: shared by all sites, it would
        pass for dependence. For checks that use ranks."""
        moving = self.model.margins is not None and self.model.margins.varies_by_row
        return replace(self.data, values=self.standardised) if moving else self.data

    def changed(self, **fields: Any) -> Fit:
        """A copy with other fields but the same data and margins, and so `standardised` values."""
        other = replace(self, **fields)
        vars(other).update(vars(self) | fields)
        return other

    def __getstate__(self) -> dict[str, object]:
        """Workers are sent the data once, not twice."""
        return {name: value for name, value in vars(self).items() if name != "standardised"}
