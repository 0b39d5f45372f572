"""The stored network of 8 rows and 10 columns, which most tests use in place of training one."""

import functools
from pathlib import Path

import numpy as np
import xarray as xr

from tailfield.estimators.networks.storage import load_network

FOLDER = Path(__file__).parents[2] / "stored" / "network-v1"


@functools.cache
def network():
    return load_network(FOLDER)


@functools.cache
def fields(n=400, siblings=1, **changes):
    """Fresh fields from its prior, or from that prior with these changes."""
    prior = network().prior
    return type(prior)(**prior.model_dump() | changes).simulate(n, 2024, siblings)


def write(path, values, dx=1.0, dy=None, **labels):
    rows, columns = values.shape[1:]
    coords = {"y": (dy or dx) * np.arange(rows), "x": dx * np.arange(columns)}
    coords |= {name: ("time", label) for name, label in labels.items()}
    coords["time"] = np.arange(len(values))
    xr.Dataset({"z": (("time", "y", "x"), values)}, coords).to_netcdf(path)
    return path
