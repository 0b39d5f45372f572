"""The files that a path, a pattern or a folder stands for."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from tailfield.data.outputs import STAMP_FILE
from tailfield.data.reading import formats
from tailfield.errors import InputError

GRID_ENDINGS = {".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".he5", ".zarr"}
_TABLE_ENDINGS = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".data",
    ".dly",
    ".rdb",
    ".tab",
    ".parquet",
    ".xlsx",
}
_NO_DATA = re.compile(r"[.~]|__|(read_?me|licen[cs]e|copyright)\b", re.IGNORECASE)


def expand(paths: Iterable[str | PathLike[str]]) -> list[Path]:
    """Patterns such as pr_*.nc or **/dly*.csv are expanded here, since not every shell does it."""
    found: list[Path] = []
    for path in (Path(given).expanduser() for given in paths):
        pattern = not formats.exists(path)
        matches = sorted(glob.glob(str(path), recursive=True)) if pattern else []  # noqa: PTH207
        found += [Path(match) for match in matches] or [path]
    return found


def is_folder(path: Path) -> bool:
    return formats.exists(path) and path.is_dir() and not formats.is_zarr(path)


def data_files(folder: Path) -> list[Path]:
    """The files at any depth that are named like data: grids or tables, whichever are more.

    Where none is so named, those with the commonest ending.
    """
    files = sorted(_walk(folder))
    endings = [Path(file.name.lower().removesuffix(".gz")).suffix for file in files]
    counts = Counter(endings)
    wanted = max(
        GRID_ENDINGS, _TABLE_ENDINGS, key=lambda kind: sum(counts[ending] for ending in kind)
    )
    if not wanted & counts.keys():
        wanted = {ending for ending, _ in counts.most_common(1)}
    return [file for file, ending in zip(files, endings, strict=True) if ending in wanted]


def all_files(paths: Iterable[str | PathLike[str]]) -> dict[Path, bool]:
    """Every file once, and whether it was merely found in a folder."""
    files: dict[Path, bool] = {}
    given = expand(paths)
    for path in given:
        files |= dict.fromkeys(data_files(path), True) if is_folder(path) else {path: False}
    if given and not files:
        raise InputError(f"{given[0]} is a folder with no data files; check the path.")
    return files


def _walk(folder: Path) -> Iterator[Path]:
    """Hidden entries and the folders that Tailfield wrote are passed over."""
    for root, folders, names in os.walk(folder):
        inner = [Path(root, name) for name in folders if not _NO_DATA.match(name)]
        yield from filter(formats.is_zarr, inner)
        folders[:] = [p.name for p in inner if is_folder(p) and not (p / STAMP_FILE).exists()]
        yield from (Path(root, name) for name in names if not _NO_DATA.match(name))
