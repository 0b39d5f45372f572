"""A grid's mapping: whether its x and y are degrees, and the projection to keep for output."""

import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

_GEOGRAPHIC = re.compile(
    r"\s*(GEOGCS|GEOGCRS|GEODCRS|GEOGRAPHICCRS)\[|.*\+proj=(longlat|latlong)|"
    r"(\+init=)?EPSG:4(326|258|269|267|283)$|OGC:CRS84|WGS ?84$",
    re.IGNORECASE,
)
_DESCRIPTIONS = (
    "crs_wkt",
    "spatial_ref",
    "esri_pe_string",
    "crs",
    "proj4",
    "proj4_params",
    "epsg_code",
)
_USUAL_NAMES = ("spatial_ref", "crs")


def mapping_of(dataset: xr.Dataset, name: Hashable) -> tuple[Hashable, dict[Any, Any]] | None:
    """The variable that describes the grid, and its attributes."""
    own = dataset[name]
    stated = str(own.attrs.get("grid_mapping", own.encoding.get("grid_mapping", "")))
    scalars = [k for k, v in dataset.variables.items() if "grid_mapping_name" in v.attrs]
    for key in (stated.partition(":")[0].strip(), *_USUAL_NAMES, *scalars[:1]):
        if key in dataset.variables and dataset[key].size == 1:
            return key, dataset[key].attrs
    return None


def says_degrees(dataset: xr.Dataset, name: Hashable, x: Hashable) -> bool:
    """Whether the axis `x` and its partner are longitude and latitude, though not so named."""
    mapping = (mapping_of(dataset, name) or ("", {}))[1]
    if kind := mapping.get("grid_mapping_name"):
        return kind == "latitude_longitude"
    for attrs in (mapping, dataset[name].attrs, dataset.attrs):
        for text in (str(attrs[key]) for key in _DESCRIPTIONS if key in attrs):
            return _GEOGRAPHIC.match(text) is not None and "ob_tran" not in text
    return str(dataset[x].attrs.get("units", "")).lower() in ("degree", "degrees", "deg")


def says_rotated(dataset: xr.Dataset, name: Hashable) -> bool:
    return "grid_north_pole_latitude" in (mapping_of(dataset, name) or ("", {}))[1]


def described(dataset: xr.Dataset, name: Hashable, axes: list[Hashable]) -> str:
    """JSON of the mapping and of the units of the planar `axes`; empty if there are neither."""
    key, attrs = mapping_of(dataset, name) or ("", {})
    kept = {str(k): np.asarray(v).tolist() for k, v in attrs.items() if not str(k).startswith("_")}
    kept.pop("GeoTransform", None)  # It no longer holds once the grid is cut or turned.
    kept.pop("coordinates", None)
    units = next((str(dataset[k].attrs["units"]) for k in axes if "units" in dataset[k].attrs), "")
    found = {"name": str(key), "attrs": kept, "units": units}
    return json.dumps(found, default=str) if kept or units else ""
