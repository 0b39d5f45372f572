"""A table's coordinates: decimal, or in degrees, minutes and seconds."""

import re

import numpy as np

from tailfield.data.reading.request import Request
from tailfield.data.reading.tables.numbers import read_numbers
from tailfield.data.reading.tables.table import Table
from tailfield.data.reading.vocabulary import PLACE_ROLES, key_of, role_of
from tailfield.errors import InputError
from tailfield.feedback import some_of

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+−NSEW]?) ?{_PART}(?:[°ºd: ] ?{_PART}(?:['′’m: ] ?{_PART})?)?"
    r" ?(?:[°º'′’\"″”]{1,2}|deg)? ?([NSEW]?)"
)
_PACKED = re.compile(r"^(\d{2,3})(\d\d)(\d\d)(?=[NSEW]$)")  # 513000N
_SUBDIVISIONS = {"min(ute)?s?|m": 60, "sec(ond)?s?|s": 3600}


def coordinate_columns(table: Table) -> list[int]:
    """Longitude and latitude if there are both, else x and y, else none."""
    for roles in (PLACE_ROLES[:2], PLACE_ROLES[2:]):
        if all(table.find(role) for role in roles):
            found = table.find(*roles)
            decimal = [k for k in found if "dec" in table.headers[k].lower()]
            if [table.roles[k] for k in decimal] == list(roles):
                return decimal
            if len(found) > 2:
                raise InputError(
                    f"{table.source} has several coordinate columns "
                    f"({some_of([table.headers[k] for k in found])}); keep one pair."
                )
            return found
    return []


def read_coordinates(table: Table, axes: list[int], request: Request) -> np.ndarray:
    lonlat = table.roles[axes[0]] == "lon"
    if lonlat:
        coords = np.column_stack([_degrees(table, axis, request) for axis in axes])
    else:
        coords = read_numbers(table, axes, request)
    codes = np.isin(coords, [-999, -9999, -99999, -999.9, -9999.9])
    return np.where(codes.all(axis=1, keepdims=True) | np.isinf(coords), np.nan, coords)


def angle(text: str) -> float | None:
    """Degrees from 51.5, 5.25W, +51:30:00, 51°30'00"N or 513000N."""
    found = _ANGLE.fullmatch(_PACKED.sub(r"\1 \2 \3", " ".join(text.split())))
    if not found:
        return None
    whole, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in found.groups()[1:4]
    )
    if minutes >= 60 or seconds > 60 or (found[3] and whole % 1):
        return None
    sign = -1 if {found[1], found[5]} & set("-−SW") else 1
    return sign * round(whole + minutes / 60 + seconds / 3600, 10)


def _degrees(table: Table, axis: int, request: Request) -> np.ndarray:
    plain = Request(missing=request.missing, decimal=request.decimal)
    try:
        degrees = read_numbers(table, [axis], plain, below_thousand=True)[:, 0]
    except InputError:
        words, code = table.coded(axis)
        angles = [angle(word) for word in words]
        # What is no angle must be a gap, or be refused with its line.
        read_numbers(table.blanked(axis, ~np.isnan(np.array(angles, float))[code]), [axis], plain)
        degrees = np.array(angles, dtype=float)[code]
    for unit, share in () if (degrees > np.floor(degrees)).any() else _SUBDIVISIONS.items():
        for k in _beside(table, axis, unit):
            part = np.nan_to_num(read_numbers(table, [k], plain, below_thousand=True)[:, 0])
            sign = np.where(np.signbit(degrees) | (part < 0), -1, 1)
            degrees = sign * (np.abs(degrees) + np.abs(part) / share)
    for k in _beside(table, axis, "hem(isphere)?|dir(ection)?|ns|ew"):
        degrees = np.where(table.matches(k, "[sw].*"), -np.abs(degrees), degrees)
    counted_back = re.search(r"[\W_](w|west|s|south)\W*$", table.headers[axis], re.IGNORECASE)
    return -degrees if counted_back and np.nanmin(degrees, initial=0) >= 0 else degrees


def _beside(table: Table, axis: int, ending: str) -> list[int]:
    """The columns named as this axis, with such an ending: lat_min beside lat_deg."""
    named = [re.fullmatch(rf"(\w+?)_?({ending})", key_of(header)) for header in table.headers]
    own = [k for k, found in enumerate(named) if found and role_of(found[1]) == table.roles[axis]]
    return [k for k in own if table.roles[k] is None]
