"""The CF checker, in an environment of its own, finds no error in what Tailfield writes."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import CRS

from tailfield import cli

ALONE = ["--workers", "1", "--no-track"]


@pytest.fixture(scope="module")
def checker(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checker")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [folder / "bin/python", "-m", "pip", "install", "-q", "compliance-checker==6.1.0"]
    subprocess.run(install, check=True, capture_output=True)
    return folder / "bin/compliance-checker"


def maxima(layout):
    rng = np.random.default_rng(0)
    values = rng.gumbel(30, 5, (30, 3, 4)) + rng.gumbel(0, 5, (30, 1, 1))
    if layout == "stations":
        coords = {"year": np.arange(1980, 2010), "site": list("abcdefghijkl")}
        places = {axis: ("site", rng.uniform(5, 7, 12)) for axis in ("lon", "lat")}
        return xr.Dataset(
            {"flow": (tuple(coords), values.reshape(30, 12), {"units": "cfs"})}, coords | places
        )
    years = pd.date_range("1980", periods=30, freq="YS")
    coords = {"time": years, "y": 5e3 * np.arange(3), "x": 5e3 * np.arange(4)}
    rain = tuple(coords), values, {"units": "mm", "grid_mapping": "osgb"}
    return xr.Dataset({"pr": rain, "osgb": ((), 0, CRS(27700).to_cf())}, coords)


@pytest.mark.parametrize("layout", ["stations", "projected"])
def test_no_errors(layout, checker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    maxima(layout).to_netcdf("in.nc")
    maxima(layout).head(2).to_netcdf("two.nc")
    for command in (
        ["prepare", "in.nc", "-o", "prepared.nc"],
        ["fit", "prepared.nc", "-o", "fit", *ALONE],
        ["predict", "fit", "--years", "10,100", "-o", "predicted.nc"],
        ["simulate", "--from", "fit", "--data-units", "-n", "5", "-o", "fields.nc", *ALONE],
        [
            "simulate",
            "--from",
            "fit",
            "--given",
            "two.nc",
            "--data-units",
            "-n",
            "3",
            "-o",
            "given.nc",
            *ALONE,
        ],
        ["risk", "fit", "-B", "0", "-n", "2000", "--years", "10", "-o", "risk", *ALONE],
    ):
        assert cli.run(command) == 0
    for path in ("prepared.nc", "predicted.nc", "fields.nc", "given.nc", "risk/events.nc"):
        written = xr.load_dataset(path)
        assert ("osgb" in written) == (layout == "projected")
        version = written.attrs["Conventions"].replace("CF-", "cf:")
        # Lenient leaves out the recommendations, and fails on errors alone.
        done = subprocess.run(
            [checker, "-c", "lenient", "-t", version, path], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
