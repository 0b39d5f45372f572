"""Telling what a file is from its first bytes, whatever it is called."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from tailfield.errors import InputError

GRIDDED = ("netcdf", "zarr")
_ACCEPTED = "NetCDF, Zarr, CSV, TSV, Parquet or Excel (.xlsx)"
_SIGNATURES = {
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"PAR1": "parquet",
    b"PK\x03\x04": "excel",
    b"\x1f\x8b": "gzip",
}
_PYTHON = "convert it with `python -c \"import {0}; {0}.{1}.to_netcdf('out.nc')\"`"
# Formats that other programs convert: how each begins, and what to say of it.
_FOREIGN = {
    rb"([\x01\r\n\w ]{0,60}\n)?GRIB...[\x01\x02]": "is a GRIB file; install cfgrib and "
    + _PYTHON.format("xarray", "open_dataset('FILE', engine='cfgrib')"),
    rb"II[*+]\0|MM\0[*+]": "is a GeoTIFF; install rioxarray and "
    + _PYTHON.format("rioxarray", "open_rasterio('FILE', masked=True).rename('z')"),
    rb"RD[XAB][23]\n": "is an R data file; in R, save its table with "
    "`write.csv(get(load('FILE')[1]), 'out.csv')`",
    rb"[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n": "is an R data file; in R, save its table with "
    "`write.csv(readRDS('FILE'), 'out.csv')`",
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file; save it as .xlsx or CSV",
    b"%PDF": f"is a PDF; give {_ACCEPTED}",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the file with `git lfs pull`",
    b"<!DOCTYPE": "is a web page, perhaps from a failed download; download the data again",
    b"<html": "is a web page, perhaps from a failed download; download the data again",
}


class NotData(InputError):
    """A file that holds no series, such as a note or a list of stations. A folder may have some."""


class NoValues(NotData):
    """A file that lacks the variable, or has no rows. Among other files it is set aside."""


def format_of(path: Path) -> str:
    """netcdf, zarr, parquet, excel, gzip or text."""
    if not exists(path):
        raise InputError(f"There is no file {path}; check the path.")
    if path.is_dir():
        if is_zarr(path):
            return "zarr"
        raise InputError(f"{path} is a folder but no Zarr store; name one file there.")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the data to a file first.")
    try:
        with path.open("rb") as file:
            head = file.read(80)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}); check its rights.") from None
    if not head:
        raise NotData(f"{path} is empty; copy or download it again.")
    _refuse_foreign(path, head)
    for signature, complaint in _REFUSED.items():
        if head.lower().startswith(signature.lower()):
            raise InputError(f"{path} {complaint}.")
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), "text")
    if kind == "excel":
        _check_workbook(path)
    return kind


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def _refuse_foreign(path: Path, head: bytes) -> None:
    """R compresses its files, in any of three ways."""
    packers: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2, b"\xfd7": lzma}
    if (packer := packers.get(head[:2])) is not None:
        with suppress(OSError, EOFError, zlib.error, lzma.LZMAError), packer.open(path) as file:
            head = file.read(80)
    # The name goes into a command, so it must not be able to end a quote there.
    name = str(path) if re.fullmatch(r"[\w ./+-]+", str(path)) else "FILE"
    for start, complaint in _FOREIGN.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(f"{path} {complaint.replace('FILE', name)}.")


def damaged(source: object, kind: str) -> InputError:
    return InputError(f"{source} is a truncated or damaged {kind} file; copy or download it again.")


def unknown_format(source: object) -> InputError:
    return NotData(f"{source} is not in a format that Tailfield reads; give {_ACCEPTED}.")


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # A name that is too long, or a folder that may not be entered.
        return False


def _check_workbook(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise damaged(path, "Excel or ZIP") from None
    if "xl/workbook.xml" not in names:
        raise InputError(f"{path} is a ZIP archive and no .xlsx workbook; unpack or convert it.")
