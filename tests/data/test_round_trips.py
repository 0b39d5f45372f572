"""Random tables and grids, saved in random ways, come back as they were."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tailfield.data.reading.sources import open_observations
from tailfield.data.records import lazy as record
from tailfield.data.records.observations import Observations, from_dataset, to_dataset
from tailfield.data.space.sites import Sites

NAMES = [
    "007", "7", "a,b", 'the "old" mill', "St. Gallen; Ost", "<b>x</b>", "=1+1", "../up", "$5 $6",
    "#3", "Genève", "NA", "1e5", "it's",
]  # fmt: skip


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_values(rng, *shape):
    values = np.round(rng.gumbel(pick(rng, -5, 30, 2000), pick(rng, 1, 10), shape), 2)
    values[1:][rng.random(values[1:].shape) < 0.1] = np.nan
    return values


@pytest.mark.parametrize("seed", range(25))
def test_random_table(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = rng.choice(NAMES, rng.integers(3, 9), replace=False)
    times = pd.date_range(f"{rng.integers(1900, 2020)}-03-05", periods=rng.integers(15, 40))
    axes = pick(rng, ["x", "y"], ["lon", "lat"], ["Longitude", "LATITUDE"])
    sites = pd.DataFrame(rng.uniform(-60, 60, (len(names), 2)).round(4), names, axes)
    truth = pd.DataFrame(random_values(rng, len(times), len(names)), times, names)
    table, sites = truth.rename_axis("Date").reset_index(), sites.rename_axis("station")
    if is_long := rng.random() < 0.5:
        table = table.melt("Date", var_name="station", value_name="level").join(sites, on="station")
    table = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    how = {
        "sep": pick(rng, ",", ";", "\t", "|"),
        "decimal": pick(rng, ".", ","),
        "na_rep": pick(rng, "", "NA", "-9999"),
        "encoding": pick(rng, "utf-8", "utf-8-sig", "utf-16", "cp1252"),
        "lineterminator": pick(rng, "\n", "\r\n"),
        "quoting": pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        "date_format": pick(rng, "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y"),
    }
    table.to_csv(tmp_path / "data.csv", index=pick(rng, True, False), **how)
    sites[::-1].to_csv(tmp_path / "sites.csv", **how)

    read = open_observations(
        tmp_path / "data.csv", sites=None if is_long else tmp_path / "sites.csv"
    )

    order = read.sites.index(names)
    np.testing.assert_array_equal(read.values[:, order], truth)
    np.testing.assert_array_equal(read.sites.coords[order], sites)
    np.testing.assert_array_equal(read.times, times)


@pytest.mark.parametrize("seed", range(12))
def test_random_grid_read_in_small_tiles(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(record, "TILE_VALUES", 200)
    monkeypatch.setattr("tailfield.data.reading.grids.reader._SMALL_READ", 8)
    rng = np.random.default_rng(seed)
    calendar = pick(rng, "standard", "noleap", "360_day")
    times = xr.date_range("1999-12-20", periods=rng.integers(4, 25), calendar=calendar)
    lon = rng.integers(-9, 3) + 1.5 * np.arange(rng.integers(4, 8))
    lat = rng.integers(-60, 60) + 0.7 * np.arange(rng.integers(3, 6))
    values = random_values(rng, len(times), len(lat), len(lon))
    stored = xr.DataArray(values, {"time": times, "lat": lat, "lon": lon % pick(rng, 360, 720)})
    stored = stored.sortby("lon").sortby("lat", ascending=pick(rng, True, False))
    stored = stored.transpose(*rng.permutation(stored.dims)).to_dataset(name="v")
    stored = stored.rename(pick(rng, {}, {"time": "valid_time", "lat": "latitude"}))
    time = "time" if "time" in stored.dims else "valid_time"
    for k, rows in enumerate(np.array_split(rng.permutation(len(times)), rng.integers(1, 4))):
        packing = {"dtype": "i4", "scale_factor": 0.01 / (k + 1), "_FillValue": -(2**31)}
        encoding = {"v": pick(rng, {}, packing, {"_FillValue": 1e20})}
        stored.isel({time: rows}).to_netcdf(tmp_path / f"{k}.nc", encoding=encoding)

    read = open_observations(tmp_path / "*.nc", box=(lon[1], lon[-1], lat[0], lat[-2]))

    np.testing.assert_allclose(read.values.reshape(values[:, :-1, 1:].shape), values[:, :-1, 1:])
    np.testing.assert_allclose(read.sites.grid.x, lon[1:])
    np.testing.assert_allclose(read.sites.grid.y, lat[:-1])
    assert read.sites.grid.complete
    assert read.times.tolist() == list(times)


@pytest.mark.parametrize("calendar", [None, "standard", "360_day"])
@pytest.mark.parametrize(
    "read", [lambda path: from_dataset(xr.load_dataset(path)), open_observations]
)
def test_a_dataset_keeps_everything(calendar, read, tmp_path):
    times = (
        np.array(xr.date_range("2000-02-27", periods=5, calendar=calendar))
        if calendar
        else np.arange(5)
    )
    sites = Sites.on_grid(3, 2).take(np.array([4, 0, 2]))
    written = Observations(
        values=random_values(np.random.default_rng(0), 5, 3),
        sites=replace(sites, names=np.array(["=1", "a/b", "é"])),
        times=times,
        name="rain/day",
        units="mm",
        labels={"season": np.arange(5) // 2, "x": np.array(list("abcde"))},
        site_labels={"season": np.array([1.5, np.nan, 2])},
        attrs={"odd/key": "kept", "level": 0.5},
        notes=("A note.",),
        maxima=False,
    )
    to_dataset(written).to_netcdf(tmp_path / "data.nc")

    back = read(tmp_path / "data.nc")

    assert back.digest() == written.digest()
    assert (back.times == times).all()
    np.testing.assert_equal(vars(back.sites.grid), vars(sites.grid))
    for name in ("name", "units", "labels", "site_labels", "attrs", "notes", "maxima"):
        np.testing.assert_equal(getattr(back, name), getattr(written, name))
