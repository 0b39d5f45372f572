"""What fitted margins answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import xarray as xr


class Margins(ABC):
    """One distribution a site. Arrays have a row a time and a column a site; gaps stay NaN.

    `parameters` holds all there is to store, with site names in its `site` coordinate. `months`
    (1 to 12, one a row) matters to seasonal margins alone.
    """

    kind: ClassVar[str]

    def __init__(self, parameters: xr.Dataset) -> None:
        self.parameters = parameters

    @abstractmethod
    def survival(self, values: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """P(Y > value), strictly between 0 and 1."""

    @abstractmethod
    def level(self, survival: np.ndarray, months: np.ndarray | None = None) -> np.ndarray:
        """The value, in the data's units, that is exceeded with this probability."""

    @property
    def names(self) -> np.ndarray:
        return self.parameters["site"].to_numpy().astype(str)

    def take(self, index: np.ndarray) -> Margins:
        return type(self)(self.parameters.isel(site=index))
