"""The contract of a kind of margins."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import xarray as xr

from tailfield.data.memory.slices import bounded_slices
from tailfield.data.records import calendar
from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError
from tailfield.models.scales import SMALLEST, from_survival

if TYPE_CHECKING:
    from tailfield.estimators.spec import FitSpec

_RAREST_IN_RECORDS = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """The covariates of some rows: `months`, from 1 to 12, where they are known."""

    months: np.ndarray | None = None

    @classmethod
    def of(cls, observations: Observations) -> Rows:
        return cls(calendar.months(observations))

    def labels(self) -> dict[str, np.ndarray]:
        return {} if self.months is None else {"month": self.months}


class Margins(ABC):
    """One distribution a site. Arrays have a row a time and a column a site; gaps stay NaN.

    `parameters` holds all there is to store, with site names in its `site` coordinate and each
    site's number of values in `count`. Subclasses transform one block of sites at a time.
    """

    kind: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # The fields of a FitSpec that belong to it.
    for_maxima: ClassVar[bool] = False  # Whether to ask for it says that the rows are block maxima.
    reaches_new_sites = False

    def __init__(self, parameters: xr.Dataset, rows: Rows | None = None) -> None:
        self.parameters, self.rows = parameters, rows or Rows()
        self._arrays = {str(name): array.to_numpy() for name, array in parameters.items()}

    @classmethod
    @abstractmethod
    def fit(cls, observations: Observations, spec: FitSpec) -> Margins:
        """The margins of these data."""

    @classmethod
    def defaults(cls, spec: FitSpec, observations: Observations) -> FitSpec:
        return spec

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __len__(self) -> int:
        return self.parameters.sizes["site"]

    @property
    def names(self) -> np.ndarray:
        return self.parameters["site"].to_numpy().astype(str)

    @property
    def varies_by_row(self) -> bool:
        """Whether `survival` and `level` need the rows' covariates."""
        return False

    def at(self, sites: Sites | None = None, rows: Rows | None = None) -> Margins:
        """The margins of these sites on these rows. None leaves either as it is."""
        found = self if sites is None else self.take(self._index(sites))
        return type(found)(found.parameters, rows or self.rows)

    def take(self, index: np.ndarray) -> Self:
        return type(self)(self.parameters.isel(site=index), self.rows)

    def usual_rows(self, numbers: np.ndarray) -> Rows:
        """Covariates for the simulated rows of these numbers."""
        return Rows()

    def rarest_known(self) -> np.ndarray:
        """The least survival probability at which each site has a level."""
        return np.zeros(len(self))

    def fitted_share(self) -> np.ndarray:
        """The share of each site's values, from the top, that a formula describes."""
        return np.ones(len(self))

    def describe(self) -> str:
        return f"Each site has {self.kind} margins."

    def maps(self) -> dict[str, np.ndarray]:
        """The parameters worth a map, by title."""
        return {}

    def cautions(self, values: np.ndarray) -> tuple[str, ...]:
        """What a user must be told about the fit to these values."""
        return ()

    def null_of_test(self, size: int) -> tuple[float, float] | None:
        """The mean and deviation of the log Kolmogorov–Smirnov statistic when a sample of this size
        is fitted rightly. None leaves the textbook test, which takes the parameters as known."""
        return None

    def survival(self, values: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """P(Y > value), strictly between 0 and 1. Tied values share their mean rank.

        `months` is short for `at(rows=Rows(months))`.
        """
        values, own = self._table(values), self._in(months)
        result = np.empty(values.shape)
        for sites in bounded_slices(len(self), len(values)):
            result[:, sites] = own._survival(values[:, sites], sites)
        return np.clip(result, SMALLEST, 1 - SMALLEST, out=result)

    def level(self, survival: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """The value, in the data's units, that is exceeded with this probability."""
        survival, own = self._table(survival), self._in(months)
        result = np.empty(survival.shape)
        for sites in bounded_slices(len(self), len(survival)):
            inside = np.clip(survival[:, sites], SMALLEST, 1 - SMALLEST)
            result[:, sites] = own._level(inside, sites)
        return result

    def overall_level(self, survival: float) -> np.ndarray:
        """Each site's value that this share of all times exceed, whatever their season."""
        return self.level(np.full((1, len(self)), survival))[0]

    def standardise(self, values: np.ndarray, scale: str) -> np.ndarray:
        """Values on a process's scale, for fitting and scoring dependence.

        No value counts as rarer than once in a thousand records. A wild one, or a new one past a
        fitted end point, would otherwise outweigh all the rest.
        """
        result = self.survival(values)
        rarest = 1 / (_RAREST_IN_RECORDS * self["count"])
        for sites in bounded_slices(len(self), len(result)):
            result[:, sites] = from_survival(np.maximum(result[:, sites], rarest[sites]), scale)
        return result

    @abstractmethod
    def _survival(self, values: np.ndarray, sites: slice) -> np.ndarray:
        pass

    @abstractmethod
    def _level(self, survival: np.ndarray, sites: slice) -> np.ndarray:
        pass

    def _in(self, months: np.ndarray | None) -> Margins:
        return self if months is None else self.at(rows=Rows(months))

    def _index(self, sites: Sites) -> np.ndarray:
        position = {name: k for k, name in enumerate(self.names.tolist())}
        if unknown := [name for name in sites.names.tolist() if name not in position]:
            raise InputError(
                f"The fit has no margin at the site {unknown[0]}; use the fit's own sites, or "
                "simulate on the model's own scale."
            )
        return np.array([position[name] for name in sites.names.tolist()])

    def _table(self, array: np.ndarray) -> np.ndarray:
        table = np.asarray(array, dtype=float)
        if table.ndim != 2 or table.shape[1] != len(self):
            raise InputError(
                f"These margins belong to {len(self)} sites; give a row a time and a column for "
                "each of those sites."
            )
        return table


def standardise(observations: Observations, margins: Margins | None, scale: str) -> np.ndarray:
    """The values on a process's own scale. With no margins they must be there already."""
    if margins is not None:
        return margins.at(rows=Rows.of(observations)).standardise(observations.values, scale)
    if (observations.values <= 0).any():
        raise InputError(
            f"--margins none needs positive values on the {scale} scale, but the data go down to "
            f"{np.nanmin(observations.values):g}; use --margins gpd, gev or rank."
        )
    return observations.values
