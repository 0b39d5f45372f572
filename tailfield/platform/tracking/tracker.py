"""The driver's side of tracking.

MLflow takes seconds to import and to open its store, so a child process does that while the work
goes on, and takes orders as lines of JSON. No fault of MLflow's can then reach the work.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any

from tailfield.feedback import warn

# An unreachable server should cost seconds, not MLflow's default of minutes.
MLFLOW_SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path.cwd() / 'mlflow.db'}"


class Tracker:
    """A context in which runs are recorded; with no experiment, nothing is."""

    def __init__(self, experiment: str | None) -> None:
        self.experiment, self._runs = experiment, 0
        self._writer: subprocess.Popen[str] | None = None

    def __enter__(self) -> Tracker:
        if self.experiment is not None:
            module = "tailfield.platform.tracking.writer"
            self._writer = subprocess.Popen(
                [sys.executable, "-P", "-m", module, tracking_uri(), self.experiment],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=MLFLOW_SETTINGS | dict(os.environ),
                start_new_session=True,  # Ctrl-C must not stop it before it has closed the runs.
            )
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if self._runs:
            ending = "KILLED" if kind is KeyboardInterrupt else "FAILED" if kind else "FINISHED"
            self.ask(order="close", status=ending)
        self._stop()

    def start(
        self, kind: str, name: str, params: Mapping[str, Any], parent: Run | None = None
    ) -> Run:
        self._runs += 1
        texts = {key: str(value) for key, value in params.items()}
        within = parent and parent.number
        self.send(order="start", run=self._runs, kind=kind, name=name, params=texts, parent=within)
        return Run(self, self._runs)

    def send(self, **order: Any) -> None:
        if self._writer is not None and self._writer.stdin is not None:
            with suppress(OSError):  # A writer that has died is noticed at the next answer.
                print(
                    json.dumps(order | {"time": time.time()}), file=self._writer.stdin, flush=True
                )

    def ask(self, **order: Any) -> str | None:
        """Wait until all orders so far are carried out, and return this one's answer."""
        if self._writer is None or self._writer.stdout is None:
            return None
        self.send(**order)
        reply = json.loads(self._writer.stdout.readline() or '{"error": "its process ended"}')
        if "error" in reply:
            warn(
                f"MLflow could not record this run ({reply['error']}); the result is not affected."
            )
            self._stop()
        return reply.get("answer")

    def _stop(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.kill()
            with suppress(OSError):
                writer.communicate()


class Run:
    def __init__(self, tracker: Tracker, number: int) -> None:
        self._tracker, self.number = tracker, number

    @cached_property
    def id(self) -> str | None:
        return self._tracker.ask(order="identify", run=self.number)

    def metrics(self, values: Mapping[str, float]) -> None:
        self._log([(name, float(value), 0) for name, value in values.items()])

    def curve(self, name: str, values: Sequence[float], first_step: int = 0) -> None:
        self._log([(name, float(value), step) for step, value in enumerate(values, first_step)])

    def artifacts(self, folder: Path, under: str | None = None) -> None:
        """Copy a file, or a folder's visible entries. Waits, so the caller may then delete them."""
        self._tracker.ask(order="copy", run=self.number, path=str(folder.absolute()), under=under)

    def finish(self, status: str = "FINISHED") -> None:
        self._tracker.send(order="finish", run=self.number, status=status)

    def _log(self, points: list[tuple[str, float, int]]) -> None:
        self._tracker.send(order="log", run=self.number, points=points)
