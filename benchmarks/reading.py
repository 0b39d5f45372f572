"""`prepare` on files larger than it may hold, and the table reader."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.measure import Measured, Row, measure
from tailfield.data.reading.sources import open_observations

SIDE, DAYS = 128, 32_872  # Ninety years of days in single precision: 2 GB.
FIFTY_YEARS = 18_262


def write_days(path: Path, days: int) -> None:
    year = np.random.default_rng(0).gamma(0.7, 6, (367, SIDE, SIDE)).astype("f4")
    with netCDF4.Dataset(path, "w") as file:
        for name, size, step in (("time", days, 1), ("lat", SIDE, 0.1), ("lon", SIDE, 0.1)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = step * np.arange(size)
        file["time"].units = "days since 1931-01-01"
        rain = file.createVariable("pr", "f4", ("time", "lat", "lon"), fill_value=False)
        for start in range(0, days, len(year)):
            rain[start : start + len(year)] = year[: days - start]


def prepared(days: int) -> tuple[Measured, float]:
    """The whole command in a process of its own, and the file's size in GB."""
    with tempfile.TemporaryDirectory() as folder:
        write_days(path := Path(folder) / "days.nc", days)
        command = [sys.executable, "-m", "tailfield", "prepare", str(path), "--maxima", "year"]
        cost = measure(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))
        return cost, path.stat().st_size / 2**30


def bench_prepare() -> Iterator[Row]:
    (tenth, _), (whole, size) = prepared(DAYS // 10), prepared(DAYS)
    yield Row(
        f"prepare --maxima year, {size:.1f} GB of NetCDF",
        whole,
        tenth,
        "a tenth of the rows",
        target="within 1,024 MB; about 10 times the time at most",
        note=f"{whole.seconds / tenth.seconds:.1f} times the time",
    )


def read_long(days: int, sites: int = 100) -> Measured:
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 50, (sites, 2)).round(3), columns=["lon", "lat"])
    dates = pd.DataFrame({"date": pd.date_range("1950", periods=days).astype(str)})
    table = places.rename_axis("site").reset_index().merge(dates, how="cross")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        table.assign(rain=rng.gamma(0.7, 6, len(table)).round(1)).to_csv(path, index=False)
        del table
        return measure(lambda: open_observations(path))


def read_stations(count: int) -> Measured:
    """`prepare` on a folder of daily files, each placed by its header and with flags."""
    rng = np.random.default_rng(0)
    days = pd.date_range("1970", "2024-12-31").strftime("%d-%b-%Y").tolist()
    amounts = np.array([f"{tenths / 10}" for tenths in range(2000)], dtype=object)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "in").mkdir()
        for k in range(count):
            lon, lat, start = *rng.uniform(0, 50, 2).round(3), rng.integers(len(days) - FIFTY_YEARS)
            rain = amounts[np.minimum(rng.gamma(0.4, 60, FIFTY_YEARS), 1999).astype(int)]
            rows = map(",good,".join, zip(days[start:], rain, strict=False))
            head = f"Station: {k}\nLatitude: {lat}, Longitude: {lon}\n\ndate,quality,rain\n"
            (Path(folder) / "in" / f"{k}.csv").write_text(head + "\n".join(rows))
        command = [sys.executable, "-m", "tailfield", "prepare", "in"]
        return measure(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True), own=False
        )


def bench_station_files() -> Iterator[Row]:
    tenth, whole = read_stations(100), read_stations(1_000)
    shown = "with" if b"Reading files" in whole.result.stderr else "without"
    yield Row(
        "prepare 1,000 station files of 50 years",
        whole,
        tenth,
        "a tenth of the files",
        target="within 60 s and 2,048 MB; about 10 times the time at most",
        note=f"{whole.seconds / tenth.seconds:.1f} times the time, {shown} progress shown",
    )


def bench_long_table() -> Iterator[Row]:
    tenth, whole = read_long(2_000), read_long(20_000)
    yield Row(
        "read a CSV file of 2,000,000 rows",
        whole,
        tenth,
        "a tenth of the rows",
        target="about 10 times the time at most",
        note=f"{whole.seconds / tenth.seconds:.1f} times the time",
    )
