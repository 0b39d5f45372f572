"""What fitted margins answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from tailfield.data.memory.slices import bounded_slices
from tailfield.errors import InputError
from tailfield.models.scales import SMALLEST, from_survival

_RAREST_IN_RECORDS = 1000


class Margins(ABC):
    """One distribution a site. Arrays have a row a time and a column a site; gaps stay NaN.

    `parameters` holds all there is to store, with site names in its `site` coordinate and each
    site's number of values in `count`. `months` (1 to 12, one a row) matters to seasonal margins
    alone. Subclasses transform one block of sites at a time.
    """

    kind: ClassVar[str]

    def __init__(self, parameters: xr.Dataset) -> None:
        self.parameters = parameters
        self._arrays = {str(name): array.to_numpy() for name, array in parameters.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __len__(self) -> int:
        return self.parameters.sizes["site"]

    @property
    def names(self) -> np.ndarray:
        return self.parameters["site"].to_numpy().astype(str)

    @property
    def seasonal(self) -> bool:
        return False

    def take(self, index: np.ndarray) -> Self:
        return type(self)(self.parameters.isel(site=index))

    def survival(self, values: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """P(Y > value), strictly between 0 and 1. Tied values share their mean rank."""
        values = self._table(values)
        result = np.empty(values.shape)
        for sites in bounded_slices(len(self), len(values)):
            result[:, sites] = self._survival(values[:, sites], sites, months)
        return np.clip(result, SMALLEST, 1 - SMALLEST, out=result)

    def level(self, survival: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """The value, in the data's units, that is exceeded with this probability."""
        survival = self._table(survival)
        result = np.empty(survival.shape)
        for sites in bounded_slices(len(self), len(survival)):
            inside = np.clip(survival[:, sites], SMALLEST, 1 - SMALLEST)
            result[:, sites] = self._level(inside, sites, months)
        return result

    def overall_level(self, survival: float) -> np.ndarray:
        """Each site's value that this share of all times exceed, whatever their season."""
        return self.level(np.full((1, len(self)), survival))[0]

    def standardise(
        self, values: np.ndarray, scale: str, months: np.ndarray | None = None
    ) -> np.ndarray:
        """Values on a process's scale, for fitting and scoring dependence.

        No value counts as rarer than once in a thousand records. A wild one, or a new one past a
        fitted end point, would otherwise outweigh all the rest.
        """
        result = self.survival(values, months)
        rarest = 1 / (_RAREST_IN_RECORDS * self["count"])
        for sites in bounded_slices(len(self), len(result)):
            result[:, sites] = from_survival(np.maximum(result[:, sites], rarest[sites]), scale)
        return result

    @abstractmethod
    def _survival(self, values: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        pass

    @abstractmethod
    def _level(self, survival: np.ndarray, sites: slice, months: np.ndarray | None) -> np.ndarray:
        pass

    def _table(self, array: np.ndarray) -> np.ndarray:
        table = np.asarray(array, dtype=float)
        if table.ndim != 2 or table.shape[1] != len(self):
            raise InputError(
                f"These margins belong to {len(self)} sites; give a row a time and a column for "
                "each of those sites."
            )
        return table
