"""What margins may depend on, besides the site."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tailfield.data.records import calendar
from tailfield.data.records.covariates import row_dates
from tailfield.data.records.observations import Observations


@dataclass(frozen=True, eq=False)
class Rows:
    """The covariates of some rows, where they are known.

    `months` run from 1 to 12. Rows with `dates`, as numbers YYYYMMDD, each have the climate of
    their own time; any others have that of the year `climate`.
    """

    months: np.ndarray | None = None
    climate: int | None = None
    dates: np.ndarray | None = None

    @classmethod
    def of(cls, observations: Observations) -> Rows:
        return cls(calendar.months(observations), dates=row_dates(observations))

    def labels(self) -> dict[str, np.ndarray]:
        return {} if self.months is None else {"month": self.months}
