"""Noticing values that accumulate over time, and turning them into amounts a step."""

from dataclasses import replace

import numpy as np

from tailfield.data.reading.cleaning.survey import PACKING_NOISE, Survey
from tailfield.data.records import dates
from tailfield.data.records.calendar import members
from tailfield.data.records.lazy import LazyRecord
from tailfield.errors import InputError


def settle_running_total(
    record: LazyRecord, found: Survey, rain: bool, stated: bool | None
) -> LazyRecord:
    if stated is not None:
        return _differenced(record, found) if stated else record
    # Amounts rise as often as they fall. A 6-hourly total that restarts each day falls 1 in 4.
    changes, name = found.rises + found.falls, record.outline.name
    if len(record.outline) < 12 or changes < 30 or found.low < -0.01 * found.high:
        return record
    share = found.falls / changes
    if rain and share < min(0.35, 0.5 - 2.5 / np.sqrt(changes)):
        raise InputError(
            f"{name} in {record.source} seldom falls from one time to the next, like a running "
            "total; pass --running-total to take differences, or --no-running-total to keep it."
        )
    if share < 0.1 and found.low <= 0.2 * found.high and not rain:
        raise InputError(
            f"The values in {record.source} almost never fall, like a running total; "
            "pass --running-total to take differences, or --no-running-total to keep them."
        )
    return record


def _differenced(record: LazyRecord, found: Survey) -> LazyRecord:
    """Each total less the one before. After a restart the total is itself the amount."""
    outline = record.outline
    ticks = dates.ordinals(outline.times)
    step = dates.usual_step(ticks) or 1
    follows = np.r_[False, (np.diff(ticks) < 1.5 * step) & (np.diff(members(outline)) == 0)]
    restarts, cycle = _restarts(outline.times, found.falls_at & follows)
    noise = PACKING_NOISE * found.high  # A smaller fall is rounding, not a restart.

    def read(rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
        needed, at = np.unique([rows, np.maximum(rows - 1, 0)], return_inverse=True)
        total, before = record.read(needed, sites)[at.reshape(2, -1)]
        before[~follows[rows]] = np.nan
        before[restarts[rows, None] | (total < before - noise)] = 0
        return np.maximum(total - before, 0)

    note = f"Took differences of a running total that restarts {cycle}."
    return replace(record, read=read).noting(note)


def _restarts(times: np.ndarray, falls: np.ndarray) -> tuple[np.ndarray, str]:
    """The rows at which every total starts again.

    A restart into a wet step shows no fall, so the calendar's cycle is used where there is one.
    """
    if dates.is_dated(times) and np.count_nonzero(falls) >= 2:
        _, month, day, second = dates.date_parts(times)
        phases = {"day": second, "month": day * dates.DAY + second}
        phases["year"] = month * 32 * dates.DAY + phases["month"]
        for cycle, phase in phases.items():
            due = phase == phase[falls][0]
            if due[falls].all() and not due.all() and falls[due].mean() >= 0.25:
                return due, f"each {cycle}"
    return np.zeros(len(times), dtype=bool), "wherever it falls"
