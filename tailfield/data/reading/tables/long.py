"""A table with a row a site and time."""

import numpy as np

from tailfield.data.memory import limits
from tailfield.data.reading.request import Request
from tailfield.data.reading.tables.numbers import (
    count_traces,
    holds_numbers,
    read_label,
    read_numbers,
)
from tailfield.data.reading.tables.site_list import (
    Placed,
    SiteList,
    coordinate_columns,
    read_coordinates,
    require_names,
)
from tailfield.data.reading.tables.table import Table
from tailfield.data.reading.tables.times import Times, read_times
from tailfield.data.reading.vocabulary import TIME_ROLES, key_of, split_units
from tailfield.data.records import dates
from tailfield.data.records.calendar import MEMBER
from tailfield.data.records.observations import Observations
from tailfield.data.space.places import checked_sites, folded, natural_order
from tailfield.errors import InputError
from tailfield.feedback import some_of


class _Groups:
    """Rows grouped by a code. `of` is each row's group, and `first` each group's first row."""

    def __init__(self, code: np.ndarray) -> None:
        _, self.first, self.of = np.unique(code, return_index=True, return_inverse=True)

    def __len__(self) -> int:
        return len(self.first)

    def differs(self, cells: np.ndarray) -> np.ndarray:
        """Which rows differ from the first of their group."""
        return cells != cells[self.first[self.of]]


def read_long(
    table: Table, times: Times, listed: SiteList | None, request: Request
) -> Observations:
    site_column, axes = find_site_column(table, listed), coordinate_columns(table)
    by_site, (sites, site_labels, notes) = _sites(table, site_column, axes, listed, request)
    times = _years_of_peaks(table, times, by_site, request) or times
    member = [k for k in table.find("member")[:1] if by_site.differs(table.coded(k)[1]).any()]
    tick = _Groups(dates.ordinals(times.values)).of
    by_time = _Groups(tick + len(table) * table.coded(member[0])[1] if member else tick)
    used = {site_column, *axes, *times.columns, *member}
    rest = [k for k, role in enumerate(table.roles) if k not in used and role != "row_name"]
    cells = {k: table.coded(k)[1] for k in rest}
    of_site = [k for k in rest if not by_site.differs(cells[k]).any()]
    of_time = [k for k in rest if k not in of_site and not by_time.differs(cells[k]).any()]
    varying = [k for k in rest if k not in of_site + of_time]
    column = _variable(table, varying, rest, request)
    if others := [table.headers[k] for k in varying if k != column]:
        notes.append(f"Set aside the columns {some_of(others)}.")
    if traces := count_traces(table, [column], request):
        notes.append(f"Took {traces:,} trace amounts as zero.")
    if len(by_site) > 2 and len(table) < 1.5 * len(by_time):
        notes.append(
            "Warning: the sites seldom share a time; if the rows are annual maxima with their "
            "dates, add a column year."
        )
    values, repeats = _spread(table, column, by_time, by_site, request)
    if repeats:
        notes.append(f"Kept one row for each duplicate site and time, and set aside {repeats:,}.")

    def labels(columns: list[int], groups: _Groups) -> dict[str, np.ndarray]:
        firsts = table.take_rows(groups.first)
        return {
            MEMBER if k in member else key_of(table.headers[k]): read_label(firsts, k, request)
            for k in columns
            if k != column
        }

    name, units = split_units(table.headers[column])
    return Observations(
        values=values,
        sites=sites,
        times=times.values[by_time.first],
        name=name.lower(),
        units=units or table.units.get(table.headers[column], ""),
        labels=labels(of_time + member, by_time),
        site_labels=labels(of_site, by_site) | site_labels,
        notes=tuple(notes),
    )


def _years_of_peaks(table: Table, times: Times, sites: _Groups, request: Request) -> Times | None:
    """A table of annual maxima may give each one's date too, but the sites share only the years."""
    years = [k for k in table.find("year") if k not in times.columns]
    if not years or len(_Groups(table.coded(years[0])[1] * len(sites) + sites.of)) < len(table):
        return None
    if len(np.unique(times.values)) == len(table.coded(years[0])[0]):
        return None
    return read_times(table, years[0], request)


def find_site_column(table: Table, listed: SiteList | None) -> int | None:
    """By its name or, with a list of sites, as the column that holds that list's names."""
    named = table.find("site", "site_name")
    if listed is None:  # A column called id may number the rows, not the sites.
        return next((k for k in named if table.roles[k] == "site" or _names_places(table, k)), None)
    unknown = [k for k, role in enumerate(table.roles[:5]) if role in (None, "row_name")]
    words = [k for k in unknown if not table.matches(k, r"[-+\d.,e]*|na").all()]
    shares = {k: np.mean(listed.match(table.coded(k)[0][:1000])[1] >= 0) for k in named + words}
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best is not None and shares[best] > 0.5 else next(iter(named), None)


def _names_places(table: Table, column: int) -> bool:
    count, axes = len(table.coded(column)[0]), coordinate_columns(table)
    if count < len(table) or not axes:
        return True
    return len(_Groups(table.coded(axes[0])[1] * len(table) + table.coded(axes[1])[1])) == count


def _sites(
    table: Table, column: int | None, axes: list[int], listed: SiteList | None, request: Request
) -> tuple[_Groups, Placed]:
    """Sites come in the order of their names, so the order of the rows does not matter."""
    if not axes and (listed is None or column is None):
        raise InputError(
            f"{table.source} gives no coordinates; add the columns x, y or lon, lat, "
            "or pass --sites with a table of them."
        )
    if column is None:
        y, x = (_Groups(axis).of for axis in read_coordinates(table, axes, request).T[::-1])
        groups = _Groups(y * len(table) + x)
        names = _names_of(groups, table)
    else:
        require_names(table, column)
        words, code = table.coded(column)
        if axes and listed is None:
            words, code = _respelled(words, code, read_coordinates(table, axes, request))
        groups, names = _Groups(code), words
    order = natural_order(names)
    groups, names = _Groups(np.argsort(order)[groups.of]), [names[k] for k in order]
    if listed is not None and column is not None:
        return groups, listed.place(names)
    coords, lonlat = _one_place_each(table, axes, groups, request), table.roles[axes[0]] == "lon"
    return groups, (checked_sites(np.array(names, dtype=str), coords, lonlat, table.source), {}, [])


def _respelled(
    words: list[str], code: np.ndarray, coords: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """De Bilt and DE BILT at one place are one site, under the commoner spelling."""
    places, usual = coords[np.unique(code, return_index=True)[1]].tolist(), np.arange(len(words))
    seen: dict[tuple[object, ...], int] = {}
    for k in np.argsort(-np.bincount(code), kind="stable").tolist():
        usual[k] = seen.setdefault((folded(words[k]).rstrip(".").lstrip("0"), *places[k]), k)
    kept, merged = np.unique(usual, return_inverse=True)
    return [words[k] for k in kept], merged[code]


def _names_of(places: _Groups, table: Table) -> list[str]:
    """From a column of words that has one for each place; else the places are numbered."""
    for column in (k for k, role in enumerate(table.roles) if role is None):
        words, code = table.coded(column)
        fits = len(words) == len(places) and not places.differs(code).any()
        if fits and not holds_numbers(table, column, Request()):
            return [words[k] for k in code[places.first]]
    return [str(k) for k in range(len(places))]


def _one_place_each(table: Table, axes: list[int], sites: _Groups, request: Request) -> np.ndarray:
    """A site's coordinates may be left out of some of its rows, but may not change."""
    coords = read_coordinates(table, axes, request)
    places = np.full((len(sites), 2), np.nan)
    given = np.flatnonzero(~np.isnan(coords).any(axis=1))[::-1]
    places[sites.of[given]] = coords[given]
    moved = np.argwhere((coords != places[sites.of]) & ~np.isnan(coords + places[sites.of]))
    if len(moved):
        row, axis = moved[0]
        raise InputError(
            f"{table.cell(row, axes[axis])}, but its site lies at {places[sites.of[row], axis]:g} "
            "on another line; give each place its own name, or pass one position with --sites."
        )
    return places


def _variable(table: Table, varying: list[int], rest: list[int], request: Request) -> int:
    if request.var is not None:
        return table.named(request.var)
    for columns in (varying, rest):
        numeric = [
            k
            for k in columns
            if table.roles[k] not in (*TIME_ROLES, "site", "site_name", "member")
            and holds_numbers(table, k, request)
        ]
        if len(numeric) > 1:
            raise InputError(
                f"{table.source} holds several variables "
                f"({some_of([table.headers[k] for k in numeric], 8)}); choose one with --var."
            )
        if numeric:
            return numeric[0]
        if varying:
            return varying[-1]  # Reading it names the first cell that is not a number.
    raise InputError(
        f"{table.source} has no column of values among {some_of(table.headers, 8)}; "
        "add one, or name it with --var."
    )


def _spread(
    table: Table, column: int, by_time: _Groups, by_site: _Groups, request: Request
) -> tuple[np.ndarray, int]:
    """The values by time and site, and the number of rows that repeat another."""
    limits.require_memory(
        24 * len(by_time) * len(by_site),
        f"spreading {table.source} over {len(by_time):,} times and {len(by_site):,} sites",
        "check that the sites share their times",
    )
    numbers = read_numbers(table, [column], request)[:, 0]
    slot = by_time.of * len(by_site) + by_site.of
    values = np.full(len(by_time) * len(by_site), np.nan)
    given = np.flatnonzero(~np.isnan(numbers))[::-1]
    values[slot[given]] = numbers[given]
    if (clash := (values[slot] != numbers) & ~np.isnan(numbers)).any():
        row = int(clash.argmax())
        earlier = table.lines[given[slot[given] == slot[row]][-1]]
        raise InputError(
            f"{table.cell(row, column)}, a duplicate of line {earlier}'s site and time with "
            "another value; remove one, or keep one kind of row with --select COLUMN=VALUE."
        )
    return values.reshape(len(by_time), -1), len(table) - len(np.unique(slot))
