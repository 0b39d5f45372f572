"""The names that people give to columns, dimensions and coordinates, by the role they play."""

import re
from collections.abc import Hashable

_LENGTH = r"(_?(coord(inate)?|km|m|utm))*"
_ANGLE = r"(_?(deg(rees?)?|dd|dec(imal)?|wgs_?84|east|north|e|n))*"
_PLACE = r"(site|station|stn|sta|gauge|gage|location|loc|point|cell)s?"
_NUMBER = r"(id(entifier)?|code|no|nr|num(ber)?)"

# The first that matches decides.
_ROLES = {
    "lon": rf"((decimal|nav|{_PLACE})_?)?(lons?|long|lng|longitudes?|xlong){_ANGLE}",
    "lat": rf"((decimal|nav|{_PLACE})_?)?(lats?|latitudes?|xlat){_ANGLE}",
    "x": rf"(utm_?|coord_?)?(x|easting){_LENGTH}|rlon|grid_longitude|projection_x_coordinate",
    "y": rf"(utm_?|coord_?)?(y|northing){_LENGTH}|rlat|grid_latitude|projection_y_coordinate",
    "site": rf"{_PLACE}(_?{_NUMBER})?|staid|wmo(_?id)?",
    "member": r"(ens(emble)?_?)?member(_?id)?|ens(emble)?|reali[sz]ation|number|run",
    "site_name": rf"({_PLACE}_?)?name|{_NUMBER}",
    "date": r"(\w+_)?(dates?|datum|fecha|date_?time|timestamp)(_(utc|gmt|local))?|yyyymm(dd(hh)?)?",
    "time": r"(valid_|x)?times?(_(utc|gmt|local|counter|step))?|t|zeit|tijd|step|event|replicate",
    "year": r"(water_?|hydro_?)?years?|yr|yyyy|jahr|jaar|ann[eé]e|anno|a[nñ]o",
    "month": r"month|mon|mo|mm|monat|maand|mois|mes",
    "day": r"day|dy|dd|tag|dag|jour|d[ií]a",
    "day_of_year": r"doy|yday|day_?of_?year|jday",
    "hour": r"hour|hr|hh|stunde|uur|heure",
    "minute": r"minute",
    "season": r"season|winter|summer",
    "row_name": r"|unnamed_\d+|index|level_0|row_?names?|row(_?id)?|index_level_\d+",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}
_UNITS = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_RAIN = re.compile(
    r"(?<![a-z])(pr|tp|rr|ppt|prcp|pcp|prate|prec|precip[a-z]*|rain[a-z]*|niederschlag)(?![a-z])"
)
TIME_ROLES = ("date", "time", "year", "month", "day", "day_of_year", "hour", "minute", "season")
PLACE_ROLES = ("lon", "lat", "x", "y")


def split_units(header: str) -> tuple[str, str]:
    """("gust", "m/s") from "gust (m/s)"."""
    found = _UNITS.fullmatch(header) if len(header) < 200 else None
    return (found[1], found[2].strip()) if found else (header, "")


def key_of(name: Hashable) -> str:
    """A name without its case, units, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", split_units(str(name).strip())[0].casefold()).strip("_")


def role_of(name: Hashable) -> str | None:
    key = key_of(name)
    if len(key) > 40:
        return None
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(key)), None)


def is_rain(*descriptions: object) -> bool:
    """Whether a variable's names say that it is an amount or a rate of precipitation."""
    text = " ".join(map(str, descriptions)).lower()
    return bool(_RAIN.search(text)) and not re.search("anomal|margins|index|negated|log", text)
