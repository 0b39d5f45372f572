"""`ui`: MLflow's own pages on the recorded runs."""

import os
import socket
import sys
from typing import NoReturn

from tailfield.errors import InputError
from tailfield.feedback import say
from tailfield.platform.tracking.settings import MLFLOW_SETTINGS, database_of, tracking_uri


def open_ui(port: int) -> NoReturn:
    """Become MLflow's server, on loopback, so that Ctrl-C reaches it."""
    uri = tracking_uri()
    if uri.startswith(("http:", "https:")):
        raise InputError("MLFLOW_TRACKING_URI names a server; open that address in a browser.")
    if (database := database_of(uri)) is not None and not database.exists():
        raise InputError(f"There is no {database}; run this in the folder where you made the fits.")
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            raise InputError(f"Port {port} is in use; choose another --port.")
    say(f"Starting MLflow's UI at http://127.0.0.1:{port}; Ctrl-C stops it.")
    where = ["--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port), "--workers=1"]
    environment = (
        MLFLOW_SETTINGS | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | dict(os.environ)
    )
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", "server", *where], environment)
