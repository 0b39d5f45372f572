"""The door: files, xarray and pandas objects in, Observations out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.data.datasets import plain_array
from tailfield.data.observations import Observations
from tailfield.data.sites import Grid, Sites
from tailfield.errors import InputError


def open_observations(source: Any, sites: Any = None, var: Any = None, **_: Any) -> Observations:
    source = source[0] if isinstance(source, list | tuple) else source
    if isinstance(source, str | Path):
        if not Path(source).exists():
            raise InputError(f"There is no file {source}; check the path.")
        source = pd.read_csv(source) if str(source).endswith(".csv") else xr.load_dataset(source)
    if isinstance(source, pd.DataFrame):
        if sites is None:
            places = _sites(source.drop_duplicates(source.columns[0]))
            *_, time, value = source.columns
            wide = source.pivot(index=time, columns=source.columns[0], values=value)[places.names]
        else:
            wide, places = source.set_index(source.columns[0]), read_sites(sites)
            places = places.take(places.index(list(wide.columns)))
        return Observations(wide.to_numpy(float), places, wide.index.to_numpy())
    name = var or next(key for key in source.data_vars if source[key].ndim > 1)
    data = source[name]
    if data.ndim == 3:
        x, y = data.x.values, data.y.values
        places = Sites.from_coords(np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))]))
        places = replace(places, grid=Grid(x, y, np.arange(len(places))))
    else:
        places = _sites(data.isel(time=0).to_dataframe().reset_index())
    along = {
        dim: {k: v.values for k, v in data.coords.items() if v.dims == (dim,) and k not in _AXES}
        for dim in ("time", "site")
    }
    values = data.values.reshape(len(data), -1).astype(float)
    attrs = source.attrs | {"long_name": data.attrs.get("long_name", "")}
    units, times = data.attrs.get("units", ""), plain_array(data.time.values)
    return Observations(values, places, times, name, units, along["time"], along["site"], attrs)


_AXES = ("time", "site", "x", "y", "lon", "lat")


def _sites(table: pd.DataFrame) -> Sites:
    names, lonlat = table["site" if "site" in table else "station"], "lon" in table
    return Sites.from_coords(table[["lon", "lat"] if lonlat else ["x", "y"]], names, lonlat)


def read_sites(path: Path | str) -> Sites:
    return _sites(pd.read_csv(path, dtype={"site": str}))


def read_site_column(path: Path | str, column: str, names: Any) -> np.ndarray:
    return pd.read_csv(path, dtype={"site": str}).set_index("site")[column][list(names)].to_numpy()
