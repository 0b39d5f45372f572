"""Opening MLflow's store, and telling its passing faults from its lasting ones."""

import logging
import os
import re
import shlex
import sqlite3
import sys
from contextlib import closing
from typing import Any

from filelock import FileLock

from tailfield.errors import InputError
from tailfield.platform.tracking.settings import MLFLOW_SETTINGS, database_of, tracking_uri

for _name, _value in MLFLOW_SETTINGS.items():
    os.environ.setdefault(_name, _value)

from mlflow import MlflowClient  # noqa: E402  MLflow reads its settings as it is imported.

logging.getLogger("mlflow").setLevel(logging.ERROR)

TAKEN = ("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS")
_LONGEST_CAUSE = 200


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
    try:
        return client, find_experiment(client, experiment) or client.create_experiment(experiment)
    except Exception as error:
        if not has_code(error, *TAKEN):
            raise
        return client, find_experiment(client, experiment)


def find_experiment(client: Any, name: str) -> str | None:
    """Its id. A deleted one keeps its name taken, and restoring it would bring back all its runs,
    so that is left to the user."""
    found = client.get_experiment_by_name(name)
    if found is None or found.lifecycle_stage == "active":
        return found and found.experiment_id
    words = [sys.executable, "-m", "mlflow", "experiments", "restore", "-x", found.experiment_id]
    if not os.environ.get("MLFLOW_TRACKING_URI"):
        words = ["env", f"MLFLOW_TRACKING_URI={tracking_uri()}", *words]
    raise InputError(
        f"The experiment {name!r} was deleted; pass another --experiment, or restore it with "
        f"`{shlex.join(words)}`."
    )


def has_code(error: Exception, *codes: str) -> bool:
    return getattr(error, "error_code", None) in codes


def may_pass(error: Exception, uri: str) -> bool:
    """Whether waiting may cure it: a lost or busy server may, a refusal or a bad file will not."""
    if "://" not in uri or uri.startswith(("sqlite:", "file:")):
        return "locked" in str(error) or isinstance(error, TimeoutError)
    if hasattr(error, "get_http_status_code"):
        status = error.get_http_status_code()
    else:
        status = getattr(getattr(error, "response", None), "status_code", None)
    if status is not None:
        return status >= 500 or status in (408, 429)
    own_file = isinstance(error, OSError) and error.filename is not None
    return not (own_file or isinstance(error, ImportError | LookupError | TypeError | ValueError))


def cause_of(error: Exception) -> str:
    """In a few words, without the password that an address may hold."""
    if isinstance(error, InputError):
        return str(error).removesuffix(".")
    text = re.sub(r"://[^/\s]*@", "://", " ".join(str(error).split())) or type(error).__name__
    if lost := re.match(r"API request to (\w+://[^/]+).*(\[Errno -?\d+\] [\w ]+|timed out)", text):
        text = f"{lost[1]}: {lost[2]}"
    return text[:_LONGEST_CAUSE].removesuffix(".")
