"""Opening MLflow's store."""

import logging
import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock

from tailfield.platform.tracking.tracker import MLFLOW_SETTINGS

for _name, _value in MLFLOW_SETTINGS.items():
    os.environ.setdefault(_name, _value)

from mlflow import MlflowClient  # noqa: E402  MLflow reads its settings as it is imported.

logging.getLogger("mlflow").setLevel(logging.ERROR)


def database_of(uri: str) -> Path | None:
    return Path(uri.removeprefix("sqlite:///")) if uri.startswith("sqlite:///") else None


def open_store(uri: str, experiment: str | None = None) -> tuple[Any, str | None]:
    """A client, and the id of the experiment, which is made if it is new.

    Two commands may meet an empty folder at once, so a SQLite store is opened under a lock.
    """
    database = database_of(uri)
    if database is None:
        return _open(uri, experiment)
    with FileLock(f"{database}.lock", timeout=120):
        # MLflow tries an unusable file again and again for minutes; SQLite itself says so at once.
        with closing(sqlite3.connect(database)) as connection:
            connection.execute("PRAGMA schema_version")
        return _open(uri, experiment)


def _open(uri: str, experiment: str | None) -> tuple[Any, str | None]:
    client = MlflowClient(uri)
    if experiment is None:
        return client, None
    found = client.get_experiment_by_name(experiment)
    return client, found.experiment_id if found else client.create_experiment(experiment)
