"""Several records as one, in order of member and time, with each time once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tailfield.data.records import dates
from tailfield.data.records.calendar import MEMBER
from tailfield.data.records.lazy import LazyRecord, no_values
from tailfield.data.records.observations import Observations
from tailfield.data.space.places import with_usual_longitudes
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError

_PACKING_NOISE = 1e-4  # As a share of the largest value: two files may round one value apart.


def join(parts: Sequence[LazyRecord]) -> LazyRecord:
    """Parts may hold other times, members or stations. Where they overlap they must agree."""
    parts = _with_members(parts)
    for part in parts[1:]:
        _check_alike(parts[0], part)
    outline, columns = _stacked(parts)
    member = outline.labels.get(MEMBER, np.zeros(len(outline)))
    codes = [np.unique(v, return_inverse=True)[1] for v in (member, dates.ordinals(outline.times))]
    slots = codes[0] * len(outline) + codes[1]
    _, first, place = np.unique(slots, return_index=True, return_inverse=True)
    if len(parts) == 1 and len(first) == len(outline):
        return parts[0].take_times(first)
    outline = outline.take_times(first)
    places = np.split(place, np.cumsum([len(part.outline) for part in parts])[:-1])
    repeats = len(place) - len(first)
    if repeats and all(len(own) == len(outline.sites) for own in columns):
        note = f"Kept one row for each duplicate time, and set aside {repeats:,}."
        outline = replace(outline, notes=(*outline.notes, note))

    def read(rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
        values = np.full((len(rows), len(sites)), np.nan)
        row_at, site_at = _positions(rows, len(outline)), _positions(sites, len(outline.sites))
        for part, own_rows, own_sites in zip(parts, places, columns, strict=True):
            if not (layers := _layers(row_at[own_rows])):
                continue
            wanted = np.flatnonzero(site_at[own_sites] >= 0)
            for layer in layers if len(wanted) else ():
                at = np.ix_(row_at[own_rows[layer]], site_at[own_sites[wanted]])
                old, new = values[at], part.read(layer, wanted)
                _check_agree(old, new, part, layer, wanted, exact=len(parts) == 1)
                values[at] = np.where(np.isnan(old), new, old)
        return values

    source = parts[0].source if len(parts) == 1 else f"the {len(parts)} files"
    return LazyRecord(outline, read, source, max(part.stored_rows for part in parts))


def _with_members(parts: Sequence[LazyRecord]) -> Sequence[LazyRecord]:
    """CMIP keeps a member in each file, and names it in an attribute."""
    names = [str(part.outline.attrs.get("variant_label", "")) for part in parts]
    if len(set(names)) == 1 or any(MEMBER in part.outline.labels for part in parts):
        return parts
    return [
        part.described(labels=part.outline.labels | {MEMBER: np.full(len(part.outline), name)})
        for part, name in zip(parts, names, strict=True)
    ]


def _check_alike(first: LazyRecord, other: LazyRecord) -> None:
    def traits(outline: Observations) -> dict[str, object]:
        times, sites = outline.times, outline.sites
        return {
            "variable": outline.name,
            "units": outline.units,
            "calendar": dates.calendar_of(times) if dates.is_dated(times) else "undated",
            "coordinates": "longitude and latitude" if sites.lonlat else "x and y",
            "ensemble": "members" if MEMBER in outline.labels else "no members",
            "layout": "stations" if sites.grid is None else "a grid",
        }

    for (trait, one), two in zip(
        traits(first.outline).items(), traits(other.outline).values(), strict=True
    ):
        if one != two:
            raise InputError(
                f"{first.source} and {other.source} differ in their {trait} ({one or 'none'} and "
                f"{two or 'none'}); convert one of them, or read them apart."
            )
    ours, theirs = first.outline.sites, other.outline.sites
    if ours.grid is None or ours is theirs:
        return
    if len(ours) != len(theirs) or not _same_place(ours, theirs.coords).all():
        raise InputError(
            f"{first.source} and {other.source} are on different grids; "
            "regrid one of them, or keep a part that they share with --box."
        )


def _same_place(sites: Sites, coords: np.ndarray) -> np.ndarray:
    apart = sites.coords - coords
    if sites.lonlat:
        return (np.abs((apart + 180) % 360 - 180) < 1e-4).all(axis=1)
    return (np.abs(apart) <= 1e-6 * np.abs(coords).max()).all(axis=1)


def _stacked(parts: Sequence[LazyRecord]) -> tuple[Observations, list[np.ndarray]]:
    """All the parts' rows, and for each part where its sites stand among all the sites."""
    outlines = [part.outline for part in parts]
    first, times = outlines[0], np.concatenate([outline.times for outline in outlines])
    attrs = {k: v for k, v in first.attrs.items() if all(o.attrs.get(k) == v for o in outlines)}
    stacked = replace(
        first,
        values=no_values(len(times)),
        times=times,
        labels=_concatenated([outline.labels for outline in outlines]),
        attrs=attrs,
        notes=tuple(dict.fromkeys(note for outline in outlines for note in outline.notes)),
        maxima=first.maxima if all(o.maxima == first.maxima for o in outlines) else None,
    )
    if first.sites.grid or len(parts) == 1:
        return stacked, [np.arange(len(first.sites))] * len(parts)
    names = np.concatenate([outline.sites.names for outline in outlines])
    coords = np.concatenate([outline.sites.coords for outline in outlines])
    _, earliest, code = np.unique(names, return_index=True, return_inverse=True)
    kept, column = np.unique(earliest[code], return_inverse=True)
    sites = Sites(names[kept], coords[kept], first.sites.lonlat)
    if (moved := ~_same_place(sites.take(column), coords)).any():
        raise InputError(
            f"Site {names[moved][0]} has other coordinates in one file than in another; "
            "give each place its own name."
        )
    labels = _concatenated([outline.site_labels for outline in outlines])
    labels = {name: label[kept] for name, label in labels.items()}
    columns = np.split(column, np.cumsum([len(outline.sites) for outline in outlines])[:-1])
    return replace(stacked, sites=with_usual_longitudes(sites), site_labels=labels), columns


def _concatenated(labels: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    def kind(label: np.ndarray) -> str:
        return "f" if label.dtype.kind in "biuf" else label.dtype.kind

    shared = [name for name in labels[0] if all(name in own for own in labels)]
    joined = {}
    for name in shared:
        pieces = [own[name] for own in labels]
        mixed = len({kind(piece) for piece in pieces}) > 1
        joined[name] = np.concatenate([piece.astype(str) for piece in pieces] if mixed else pieces)
    return joined


def _positions(index: np.ndarray, size: int) -> np.ndarray:
    position = np.full(size, -1)
    position[index] = np.arange(len(index))
    return position


def _layers(targets: np.ndarray) -> list[np.ndarray]:
    """The rows that have a target, in groups within which no target comes twice."""
    rows = np.flatnonzero(targets >= 0)
    rows = rows[np.argsort(targets[rows], kind="stable")]
    rank = np.arange(len(rows)) - np.searchsorted(targets[rows], targets[rows])
    by_rank = rows[np.argsort(rank, kind="stable")]
    return np.split(by_rank, np.cumsum(np.bincount(rank))[:-1]) if len(rows) else []


def _check_agree(
    old: np.ndarray,
    new: np.ndarray,
    part: LazyRecord,
    rows: np.ndarray,
    sites: np.ndarray,
    exact: bool,
) -> None:
    if np.isnan(old).all():
        return
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.minimum(np.abs(old), np.abs(new))
        slack = 0 if exact else _PACKING_NOISE * np.fmax.reduce(size[size < 1e19], initial=0)
        clashes = np.argwhere(np.abs(old - new) > slack)
    if len(clashes):
        row, site = clashes[0]
        raise InputError(
            f"{part.source} has a duplicate of the time "
            f"{dates.show_time(part.outline.times[rows[row]])} with another value at site "
            f"{part.outline.sites.names[sites[site]]} ({old[row, site]:g} and {new[row, site]:g}); "
            "remove one of the two."
        )
