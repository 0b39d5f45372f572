"""Telling what a file is from its first bytes, whatever it is called."""

import glob
import zipfile
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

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
_REFUSED = {
    b"GRIB": "is a GRIB file; convert it to NetCDF, as `cdo -f nc copy` does",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file; save it as .xlsx or CSV",
    b"%PDF": f"is a PDF; give {_ACCEPTED}",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the file with `git lfs pull`",
    b"<!DOCTYPE": "is a web page, perhaps from a failed download; download the data again",
    b"<html": "is a web page, perhaps from a failed download; download the data again",
}


def expand(paths: Iterable[str | PathLike[str]]) -> list[Path]:
    """Patterns such as pr_*.nc are expanded here, since not every shell does it."""
    found: list[Path] = []
    for path in (Path(given).expanduser() for given in paths):
        matches = [] if _exists(path) else sorted(glob.glob(str(path)))  # noqa: PTH207
        found += [Path(match) for match in matches] or [path]
    return found


def format_of(path: Path) -> str:
    """netcdf, zarr, parquet, excel, gzip or text."""
    if not _exists(path):
        raise InputError(f"There is no file {path}; check the path.")
    if path.is_dir():
        if any((path / name).is_file() for name in ("zarr.json", ".zgroup")):
            return "zarr"
        raise InputError(
            f"{path} is a folder but no Zarr store; name its files, as in {path}/*.nc."
        )
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the data to a file first.")
    try:
        with path.open("rb") as file:
            head = file.read(32)
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}); check its rights.") from None
    if not head:
        raise InputError(f"{path} is empty; copy or download it again.")
    for signature, complaint in _REFUSED.items():
        if head.lower().startswith(signature.lower()) and head[:5] != b"grib_":
            raise InputError(f"{path} {complaint}.")
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), "text")
    if kind == "excel":
        _check_workbook(path)
    return kind


def damaged(source: object, kind: str) -> InputError:
    return InputError(f"{source} is a truncated or damaged {kind} file; copy or download it again.")


def unknown_format(source: object) -> InputError:
    return InputError(f"{source} is not in a format that Tailfield reads; give {_ACCEPTED}.")


def _exists(path: Path) -> bool:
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
