"""Small clean records, and ways to save them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.data.records import dates

DAYS = pd.date_range("2000-02-10", periods=40, unit="s")
NAMES = ["007", "042", "De Bilt", "Zürich"]
SITES = pd.DataFrame(
    {"site": NAMES, "lon": [4.419, -1.25, 5.177, 8.55], "lat": [52.165, 50.5, 52.101, 47.375]}
)
LON, LAT = np.array([-1.5, -0.5, 0.5, 1.5]), np.array([50.1, 50.6, 51.1])


def rain(*shape):
    """Hundredths of a millimetre, with dry days and one gap."""
    rng = np.random.default_rng(1)
    values = np.round(rng.gamma(0.8, 8, shape) * (rng.random(shape) < 0.7), 2)
    values.flat[5] = np.nan
    return values


def wide():
    return pd.DataFrame(rain(40, 4), pd.Index(DAYS, name="date"), NAMES).reset_index()


def long():
    table = wide().melt("date", var_name="site", value_name="rain").merge(SITES)
    return table[["site", "lon", "lat", "date", "rain"]]


def grid():
    coords = {"time": DAYS, "lat": LAT, "lon": LON}
    return xr.Dataset({"pr": (tuple(coords), rain(40, 3, 4), {"units": "mm"})}, coords)


def stations():
    coords = {"time": DAYS, "site": NAMES, "lon": ("site", SITES.lon), "lat": ("site", SITES.lat)}
    return xr.Dataset({"pr": (("time", "site"), rain(40, 4))}, coords)


@dataclass
class Expected:
    values: np.ndarray
    coords: np.ndarray
    names: list | None = None
    times: np.ndarray | None = field(default_factory=lambda: DAYS.to_numpy())
    tolerance: float = 0.0

    def check(self, observations):
        assert observations.values.shape == self.values.shape
        np.testing.assert_allclose(observations.values, self.values, rtol=0, atol=self.tolerance)
        np.testing.assert_allclose(observations.sites.coords, self.coords, rtol=0, atol=1e-9)
        assert self.names in (None, observations.sites.names.tolist())
        if self.times is not None:
            assert np.array_equal(dates.ordinals(observations.times), dates.ordinals(self.times))
            assert (observations.times == self.times).all()


def at_stations(**changes):
    clean = {"values": rain(40, 4), "coords": SITES[["lon", "lat"]].to_numpy(), "names": NAMES}
    return Expected(**clean | changes)


def on_grid(lon=LON, lat=LAT, **changes):
    coords = np.array([(x, y) for y in lat for x in lon])
    return Expected(**{"values": rain(40, 12), "coords": coords} | changes)


def save(content, name=None, **how):
    """Write text, bytes, a frame or a dataset into the current folder, and return its path."""
    gridded = isinstance(content, xr.Dataset)
    path = Path(name or ("data.nc" if gridded else "data.csv"))
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode(**how) if isinstance(content, str) else content)
    elif path.suffix == ".zarr":
        content.to_zarr(path, consolidated=False, **how)
    elif gridded:
        content.to_netcdf(path, **how)
    elif path.suffix == ".xlsx":
        content.to_excel(path, index=False, **how)
    elif path.suffix == ".parquet":
        content.to_parquet(path, **how)
    else:
        content.to_csv(path, **{"index": False} | how)
    return path


def text(frame, **how):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | how)


def skewed():
    return LON + 0.1 * np.arange(3)[:, None], LAT[:, None] + 0.05 * np.arange(4)


def curvilinear(y, x):
    lon, lat = skewed()
    coords = {"time": DAYS, "longitude": ((y, x), lon % 360), "latitude": ((y, x), lat)}
    return xr.Dataset({"pr": (("time", y, x), rain(40, 3, 4))}, coords)
