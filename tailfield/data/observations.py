"""Values by time and site: what every method is given."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from tailfield.data.sites import Sites

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` has a row a time and a column a site, with NaN for a gap.

    `times` holds datetime64 values, cftime dates or plain numbers. `labels` holds other
    coordinates along time, such as `season`; `site_labels` those along the sites. `notes` says
    what the reader set aside. `maxima` is True or False where the file says whether the rows are
    block maxima, and None where it does not.
    """

    values: np.ndarray
    sites: Sites
    times: np.ndarray
    name: str = "z"
    units: str = ""
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    site_labels: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, str | float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    maxima: bool | None = None

    @classmethod
    def from_values(cls, values: np.ndarray, sites: Sites) -> Observations:
        return cls(np.asarray(values, dtype=float), sites, np.arange(len(values)))

    def __len__(self) -> int:
        return len(self.values)

    def take_sites(self, index: np.ndarray) -> Observations:
        labels = {name: label[index] for name, label in self.site_labels.items()}
        sites = self.sites.take(index)
        return replace(self, values=self.values[:, index], sites=sites, site_labels=labels)

    def take_times(self, index: np.ndarray) -> Observations:
        labels = {name: label[index] for name, label in self.labels.items()}
        return replace(self, values=self.values[index], times=self.times[index], labels=labels)

    def to_xarray(self) -> xr.Dataset:
        """The values by (time, site). `tailfield.open` takes it back."""
        from tailfield.data.datasets import to_dataset

        return to_dataset(self)

    def digest(self) -> str:
        """A hash of the values, the coordinates and the site names."""
        digest = hashlib.sha256(repr((self.values.shape, self.sites.names.tolist())).encode())
        # NaN has many bit patterns, and a trip through a file may change which one is held.
        for array in (np.where(np.isnan(self.values), np.inf, self.values), self.sites.coords):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()
