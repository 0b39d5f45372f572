"""Sites and records that no method can fit."""

from dataclasses import replace

import numpy as np

from tailfield.data.observations import Observations
from tailfield.errors import InputError
from tailfield.feedback import some_of

MIN_SITES = 3
MIN_TIMES = 5
_SAME_PLACE = 1e-9  # As a share of the domain's diagonal.


def check_for_fitting(observations: Observations) -> None:
    rows, sites = observations.values.shape
    if sites < MIN_SITES:
        raise InputError(
            f"A spatial fit needs at least {MIN_SITES} sites, and the data have {sites}; "
            "add sites, or widen --box."
        )
    if rows < MIN_TIMES:
        raise InputError(
            f"A fit needs at least {MIN_TIMES} times, and the data have {rows}; "
            "give a longer record."
        )
    if faults := _faults(observations):
        found = " and ".join(f"{fault} ({some_of(names)})" for fault, (_, names) in faults.items())
        raise InputError(f"Some sites {found}; pass --drop-unusable to set them aside.")


def drop_unusable(observations: Observations) -> Observations:
    """Set aside the sites that `check_for_fitting` names. Of duplicates, the fullest stays."""
    keep, notes = np.ones(len(observations.sites), dtype=bool), list(observations.notes)
    for fault, (index, names) in _faults(observations).items():
        keep[index] = False
        notes.append(f"Set aside sites that {fault}: {some_of(names)}.")
    if not keep.any():
        raise InputError("Every site is constant or nearly empty; check --var and --period.")
    return replace(observations.take_sites(np.flatnonzero(keep)), notes=tuple(notes))


def _faults(observations: Observations) -> dict[str, tuple[np.ndarray, list[str]]]:
    """For each fault that occurs, the sites that have it and their names as a sentence shows them."""
    values, names = observations.values, observations.sites.names
    count = np.count_nonzero(~np.isnan(values), axis=0)
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    empty = count < min(2, len(values))
    constant = ~empty & (low == high)
    marked = {
        "have fewer than two values": empty,
        "are always dry": constant & (high == 0),
        "are constant": constant & (high != 0),
    }
    faults = {fault: (np.flatnonzero(mark), names[mark].tolist()) for fault, mark in marked.items()}
    usable = np.flatnonzero(~empty & ~constant)
    usable = usable[np.argsort(-count[usable], kind="stable")]
    copies, originals = (usable[index] for index in _repeats(_places(observations)[usable]))
    pairs = [f"{names[a]} lies at {names[b]}" for a, b in zip(copies, originals, strict=True)]
    faults["duplicate another's coordinates"] = copies, pairs
    return {fault: found for fault, found in faults.items() if len(found[0])}


def _places(observations: Observations) -> np.ndarray:
    sites = observations.sites
    return np.rint(sites.cartesian() / (_SAME_PLACE * sites.extent() or 1.0)) + 0.0


def _repeats(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that equal an earlier one, and the first row that each equals."""
    order = np.lexsort(rows.T)
    again = np.r_[False, (np.diff(rows[order], axis=0) == 0).all(axis=1)][: len(rows)]
    first = np.maximum.accumulate(np.where(again, 0, np.arange(len(rows))))
    return order[again], order[first[again]]
