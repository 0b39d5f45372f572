"""A finished fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from tailfield.data.records.observations import Observations
from tailfield.estimators.optimiser import Optimum
from tailfield.estimators.spec import FitSpec
from tailfield.models.model import Model


@dataclass(frozen=True, eq=False)
class Fit:
    """The spec with its defaults filled, the model, its data, and how the optimisation went."""

    spec: FitSpec
    model: Model
    data: Observations
    optimum: Optimum
    metrics: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0

    @property
    def parameters(self) -> dict[str, float]:
        return self.model.parameters

    @property
    def objective(self) -> float:
        return self.optimum.objective

    @property
    def converged(self) -> bool:
        return self.optimum.converged
