"""The door: files, xarray and pandas objects in, Observations out."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailfield.data.memory import limits
from tailfield.data.reading import formats
from tailfield.data.reading.cleaning.values import clean
from tailfield.data.reading.concatenation import join
from tailfield.data.reading.request import Request
from tailfield.data.records import dates
from tailfield.data.records.calendar import MEMBER
from tailfield.data.records.lazy import LazyRecord
from tailfield.data.records.observations import Observations
from tailfield.data.records.usable_sites import drop_unusable
from tailfield.data.space.places import with_usual_longitudes
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError

_OPEN_FILES = 4  # Each open NetCDF file keeps up to 64 MB of its chunks.


def open_observations(source: Any, **options: Any) -> Observations:
    """Read a path, several paths, or an xarray or pandas object.

    The options are those of the command line, as in `sites="gauges.csv", box=(-10, 5, 48, 60)`.
    """
    request = Request.parse(**options)
    with open_record(source, request) as record:
        rows, sites = record.shape
        way_out = "keep a part with --box or --period, or reduce it with `tailfield prepare`"
        limits.require_at_most(rows * sites, limits.MAX_VALUES, "values", way_out)
        limits.require_memory(
            17 * rows * sites, f"reading {rows:,} times at {sites:,} sites", way_out
        )
        loaded = LazyRecord.of(record.load(), record.source)
    observations = clean(loaded, request).load()
    return drop_unusable(observations) if request.drop_unusable else observations


@contextmanager
def open_record(source: Any, request: Request) -> Iterator[LazyRecord]:
    """The chosen variable, box and period, in order of time. Its values are not yet cleaned."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given:
        raise InputError("No data were given; name a file.")
    sources = [
        found
        for item in given
        for found in (formats.expand([item]) if isinstance(item, str | PathLike) else [item])
    ]
    with ExitStack() as files:
        spaces: list[Any] = []
        record = join([_open_one(item, request, files, spaces) for item in sources])
        yield _with_true_ensemble(_within_period(_within_box(record, request), request))


def read_sites(path: Any) -> Sites:
    """The sites of a table with a row a site, or those of a NetCDF or Zarr file."""
    from tailfield.data.reading.tables.site_list import SiteList

    if isinstance(path, str | PathLike) and formats.format_of(Path(path)) in formats.GRIDDED:
        with open_record(path, Request()) as record:
            return record.outline.sites
    return SiteList.open(path, Request()).all_sites()


def read_site_column(path: Any, column: str, names: Sequence[str] | np.ndarray) -> np.ndarray:
    """A column's entry for each named site: whole numbers, other numbers or text."""
    from tailfield.data.reading.tables.site_list import SiteList

    return SiteList.open(path, Request()).column(column, [str(name) for name in names])


def read_site_weights(path: Any, names: Sequence[str] | np.ndarray) -> np.ndarray:
    """A weight for each named site, from a table that lists some of them.

    A listed site has its entry in the column `weight`, or 1 without that column; the others have 0.
    """
    from tailfield.data.reading.tables.site_list import SiteList

    return SiteList.open(path, Request()).weights([str(name) for name in names])


def _open_one(source: Any, request: Request, files: ExitStack, spaces: list[Any]) -> LazyRecord:
    """Each kind of reader is imported only when it is needed, to keep commands quick to start."""
    if isinstance(source, Observations):
        return LazyRecord.of(source)
    kind = formats.format_of(source) if isinstance(source, Path) else None
    if isinstance(source, pd.DataFrame | pd.Series) or kind not in (None, *formats.GRIDDED):
        from tailfield.data.reading.tables.layouts import read_table

        return LazyRecord.of(read_table(source, request), str(source) if kind else "the data frame")
    import xarray as xr

    from tailfield.data.reading.grids.opening import open_raw
    from tailfield.data.reading.grids.reader import read_dataset

    if kind is not None:
        files.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
        dataset = files.enter_context(open_raw(source, kind))
        return read_dataset(dataset, request, str(source), spaces)
    if not isinstance(source, xr.Dataset | xr.DataArray):
        raise InputError(
            f"Data cannot be read from a {type(source).__name__}; "
            "give a path, or an xarray or pandas object."
        )
    return read_dataset(source, request, "the dataset", spaces)


def _within_box(record: LazyRecord, request: Request) -> LazyRecord:
    """A file's grid is cut as it is opened, so that the rest is never listed."""
    sites = record.outline.sites
    if request.box is not None:
        inside = request.box.holds(sites.coords[:, 0], sites.coords[:, 1], sites.lonlat)
        record = record if inside.all() else record.take_sites(np.flatnonzero(inside))
    if sites.grid is not None:
        return record
    return record.described(sites=with_usual_longitudes(record.outline.sites))


def _within_period(record: LazyRecord, request: Request) -> LazyRecord:
    if request.period is None:
        return record
    times = record.outline.times
    if not (inside := request.period.holds(times)).any():
        raise InputError(
            f"No time lies in the period; give --period FROM,TO within "
            f"{dates.show_time(times.min())} to {dates.show_time(times.max())}."
        )
    return record.take_times(np.flatnonzero(inside))


def _with_true_ensemble(record: LazyRecord) -> LazyRecord:
    """One member is no ensemble."""
    labels = record.outline.labels
    if MEMBER not in labels:
        return record
    if (count := len(np.unique(labels[MEMBER]))) > 1:
        return record.noting(f"Took {count} ensemble members as replicates, one after another.")
    return record.described(labels={name: own for name, own in labels.items() if name != MEMBER})
