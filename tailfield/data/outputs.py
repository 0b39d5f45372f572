"""Writing results so that nothing is lost: claim a path, write beside it, then rename."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from tailfield.errors import InputError

STAMP_FILE = ".tailfield.json"
STAMP_ATTRIBUTE = "tailfield_stamp"


@dataclass(frozen=True)
class Output:
    """A path that `command` may write. It is refused at once if it holds anything else.

    `identity` is whatever decides the result, such as the spec and the data's hash. The same
    command with the same identity may write again; anything else needs `force`.
    """

    path: Path
    command: str
    identity: Mapping[str, Any]
    force: bool = False
    is_folder: bool = True

    def __post_init__(self) -> None:
        self._check()

    @property
    def stamp(self) -> str:
        """A file carries this as its global attribute STAMP_ATTRIBUTE; folders get it unasked."""
        text = json.dumps(self.identity, sort_keys=True, default=str)
        return f"{self.command}:{hashlib.sha256(text.encode()).hexdigest()[:24]}"

    def is_written(self) -> bool:
        """Whether the folder holds what this command wrote with this identity."""
        return _folder_stamp(self.path).get("stamp") == self.stamp

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a temporary folder or file name, which takes its place if all goes well."""
        home = self.path if self.is_folder and self.path.is_dir() else self.path.absolute().parent
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".tailfield-", dir=home) as scratch:
            draft = Path(scratch) / f"draft{self.path.suffix}"
            if self.is_folder:
                draft.mkdir()
            yield draft
            if self.is_folder:
                self._move_entries(draft, Path(scratch))
            else:
                self._check()
                _swap(draft, self.path, Path(scratch) / "old")

    def _move_entries(self, draft: Path, scratch: Path) -> None:
        """Replace only what Tailfield writes, so that a user's other files survive `--force`."""
        self.path.mkdir(exist_ok=True)
        with FileLock(self.path / ".tailfield.lock"):
            self._check()
            entries = sorted(entry.name for entry in draft.iterdir())
            outdated = set(_folder_stamp(self.path).get("entries", [])) - set(entries)
            (draft / STAMP_FILE).write_text(json.dumps({"stamp": self.stamp, "entries": entries}))
            for name in [STAMP_FILE, *entries]:
                _swap(draft / name, self.path / name, scratch / f"old-{name}")
            for entry in list(self.path.iterdir()):
                if entry.name in outdated:
                    entry.rename(scratch / f"old-{entry.name}")

    def _check(self) -> None:
        parent = next(folder for folder in self.path.absolute().parents if folder.exists())
        home = self.path if self.is_folder and self.path.is_dir() else parent
        if not home.is_dir() or not os.access(home, os.W_OK):
            raise InputError(f"{home} is not a folder that can be written; choose another -o.")
        if not self.path.exists():
            return
        if self.path.is_dir() != self.is_folder and not _is_zarr(self.path):
            wanted = "folder" if self.is_folder else "file"
            raise InputError(f"{self.path} exists and is not a {wanted}; choose another -o.")
        if self.force or (self.is_folder and _is_empty(self.path)):
            return
        found = _folder_stamp(self.path).get("stamp") if self.is_folder else _file_stamp(self.path)
        if found != self.stamp:
            raise InputError(
                f"{self.path} holds the output of another command or other settings; "
                "choose another -o, or pass --force to replace it."
            )


def written_entries(folder: Path) -> list[Path]:
    """What Tailfield wrote there, and none of the user's files; with no stamp, all that shows."""
    names = _folder_stamp(folder).get("entries")
    shown = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    return [entry for entry in shown if names is None or entry.name in names]


def _swap(new: Path, target: Path, old: Path) -> None:
    if target.is_dir():
        target.rename(old)
    shutil.move(new, target)


def _is_empty(folder: Path) -> bool:
    return all(entry.name.startswith(".tailfield") for entry in folder.iterdir())


def _is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def _folder_stamp(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / STAMP_FILE).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _file_stamp(path: Path) -> str | None:
    import xarray as xr

    try:
        engine = "zarr" if path.is_dir() else "netcdf4"
        with xr.open_dataset(path, engine=engine, decode_cf=False) as dataset:
            return dataset.attrs.get(STAMP_ATTRIBUTE)
    except (OSError, ValueError):
        return None
