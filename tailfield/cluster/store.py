"""Finished tasks on disk: a line of JSON each, after a line that says which run they are of."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from tailfield import __version__
from tailfield.errors import InputError, RunError

STORE_FOLDER = ".tailfield-tasks"


class TaskStore:
    """An append-only file. A line that a crash or a full disk tore counts as never written."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self.file = path, file

    def records(self) -> Iterator[dict[str, Any]]:
        with self.path.open("rb") as lines:
            for line in lines:
                try:
                    record = json.loads(line)
                except ValueError:
                    continue
                if isinstance(record, dict):
                    yield record

    def add(self, record: dict[str, Any]) -> None:
        line = b"\n" + json.dumps(record).encode()  # The break comes first, to end a torn line.
        try:
            while line:
                line = line[self.file.write(line) :]
            if record.get("seconds", 1) > 0.1:  # Quicker tasks are cheaper to redo than to sync.
                os.fsync(self.file.fileno())
        except OSError as error:
            raise _unwritable(self.path.parent, error) from error


@contextmanager
def open_store(folder: Path, identity: Any, force: bool) -> Iterator[TaskStore]:
    """Hold the store for one command. Another run's results are refused, or dropped by `force`."""
    text = json.dumps([__version__, identity], sort_keys=True, default=str)
    header, path = {"run": hashlib.sha256(text.encode()).hexdigest()}, folder / "results.jsonl"
    lock = FileLock(folder / "lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
        file = path.open("ab", buffering=0)
    except Timeout:
        raise InputError(
            f"Another command is working in {folder.parent}; wait for it, or choose another -o."
        ) from None
    except OSError as error:
        lock.release()
        raise _unwritable(folder, error) from error
    try:
        store = TaskStore(path, file)
        records = store.records()
        if next(records, None) != header:
            if next(records, None) is not None and not force:
                raise InputError(
                    f"{folder.parent} holds results for other settings, other data or another "
                    "version; choose another -o, or pass --force to start afresh."
                )
            file.truncate(0)
            store.add(header)
        yield store
    finally:
        file.close()
        lock.release()


def _unwritable(folder: Path, error: OSError) -> RunError:
    return RunError(
        f"Results cannot be stored in {folder} ({error.strerror}); those stored so far are safe, "
        "so mend that and run the same command to go on."
    )
