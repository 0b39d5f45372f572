"""Observations to and from xarray, in a CF layout that loses nothing on a trip through NetCDF."""

import json
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from tailfield.data import dates
from tailfield.data.observations import Observations
from tailfield.data.sites import Grid, Sites

LAYOUT = "tailfield_layout"  # JSON: what each variable is, and what NetCDF cannot hold as it is.
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
_RESERVED = (
    "time", "time_bnds", "bnds", "record", "site", "lon", "lat", "x", "y", "grid_x", "grid_y",
    "grid_cell",
)  # fmt: skip


def to_dataset(observations: Observations) -> xr.Dataset:
    """The values by (time, site), with the labels as coordinates."""
    sites = observations.sites
    coords: dict[str, Any] = {"time": observations.times, "site": sites.names}
    coords |= place_variables(sites.coords, sites.lonlat, ("site",))
    if sites.grid is not None:
        coords |= {"grid_x": sites.grid.x, "grid_y": sites.grid.y}
        coords["grid_cell"] = ("site", sites.grid.cells)
    name, *stored = netcdf_names(
        [observations.name, *observations.labels, *observations.site_labels]
    )
    labels = dict(zip(stored, observations.labels, strict=False))
    site_labels = dict(zip(stored[len(labels) :], observations.site_labels, strict=True))
    coords |= {key: ("time", observations.labels[own]) for key, own in labels.items()}
    coords |= {key: ("site", observations.site_labels[own]) for key, own in site_labels.items()}
    layout = {
        "variable": [name, observations.name],
        "units": observations.units,
        "labels": labels,
        "site_labels": site_labels,
        "attrs": observations.attrs,
        "notes": observations.notes,
        "maxima": observations.maxima,
    }
    attrs = netcdf_attributes(observations.attrs) | {LAYOUT: json.dumps(layout, default=_item)}
    variable = (("time", "site"), observations.values, variable_attributes(observations))
    return xr.Dataset({name: variable}, coords, attrs)


def from_dataset(dataset: xr.Dataset) -> Observations:
    """The inverse of `to_dataset`. `open_observations` takes any other dataset."""
    layout, lonlat = json.loads(dataset.attrs[LAYOUT]), "lon" in dataset.variables
    stored, name = layout["variable"]
    coords = np.column_stack([dataset[axis] for axis in (("lon", "lat") if lonlat else ("x", "y"))])
    grid = None
    if "grid_cell" in dataset.variables:
        grid = Grid(*(dataset[key].values for key in ("grid_x", "grid_y", "grid_cell")))
    return Observations(
        values=np.asarray(dataset[stored].transpose("time", "site").values, dtype=float),
        sites=Sites(np.asarray(dataset["site"].values).astype(str), coords, lonlat, grid),
        times=plain_array(dataset["time"].values),
        name=name,
        units=layout["units"],
        labels={own: plain_array(dataset[key].values) for key, own in layout["labels"].items()},
        site_labels={
            own: plain_array(dataset[key].values) for key, own in layout["site_labels"].items()
        },
        attrs=layout["attrs"],
        notes=tuple(layout["notes"]),
        maxima=layout["maxima"],
    )


def place_variables(coords: np.ndarray, lonlat: bool, dims: tuple[str, ...]) -> dict[str, Any]:
    if lonlat:
        return {"lon": (dims, coords[..., 0], LONGITUDE), "lat": (dims, coords[..., 1], LATITUDE)}
    return {"x": (dims, coords[..., 0]), "y": (dims, coords[..., 1])}


def variable_attributes(observations: Observations) -> dict[str, Any]:
    attrs = {"units": observations.units, "long_name": observations.attrs.get("long_name")}
    if observations.maxima is not None:
        attrs["block_maxima"] = str(observations.maxima).lower()
    return {key: value for key, value in attrs.items() if value}


def netcdf_names(names: Iterable[Hashable]) -> list[str]:
    """Distinct names that NetCDF and CF allow, as near to the given ones as may be."""
    taken = list(_RESERVED)
    for name in names:
        safe = re.sub(r"\W+", "_", str(name), flags=re.ASCII).strip("_")[:200]
        safe = safe if safe[:1].isalpha() else f"v{safe}"
        while safe in taken:
            safe += "_"
        taken.append(safe)
    return taken[len(_RESERVED) :]


def netcdf_attributes(attrs: dict[str, str | float]) -> dict[str, str | float]:
    return {
        key: int(value) if isinstance(value, bool) else value
        for key, value in attrs.items()
        if re.fullmatch(r"[A-Za-z][\w.-]*", key) and key not in ("coordinates", "long_name")
    }


def plain_array(values: Any) -> np.ndarray:
    """Dates to the second, and text as NumPy's fixed-width strings."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return array.astype("datetime64[s]")
    if array.dtype.kind in "biuf" or dates.is_dated(array.ravel()):
        return array
    items = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in array.flat]
    return np.array(items, dtype=str).reshape(array.shape)


def _item(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
