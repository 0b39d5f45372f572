"""The child process that carries out a Tracker's orders in MLflow."""

import json
import math
import re
import sys
from pathlib import Path
from typing import Any

from tailfield import __version__
from tailfield.platform.tracking.store import open_store

_ANSWERED = ("identify", "copy", "close")
_MOST_METRICS, _MOST_PARAMS, _LONGEST_KEY, _LONGEST_VALUE = 1000, 100, 250, 6000  # MLflow's limits.


class Writer:
    def __init__(self, uri: str, experiment: str) -> None:
        self.client, self.experiment_id = open_store(uri, experiment)
        self.ids: dict[int, str] = {}
        self.running: set[int] = set()

    def start(
        self,
        run: int,
        kind: str,
        name: str,
        params: dict[str, str],
        parent: int | None,
        time: float,
    ) -> None:
        from mlflow.entities import Param

        tags = {"tailfield.kind": kind, "tailfield.version": __version__}
        if parent is not None:
            tags["mlflow.parentRunId"] = self.ids[parent]
        made = self.client.create_run(
            self.experiment_id, int(1e3 * time), tags, name[:_LONGEST_KEY]
        )
        self.ids[run] = made.info.run_id
        self.running.add(run)
        entries = [Param(_key(key), value[:_LONGEST_VALUE]) for key, value in params.items()]
        for first in range(0, len(entries), _MOST_PARAMS):
            self.client.log_batch(self.ids[run], params=entries[first : first + _MOST_PARAMS])

    def log(self, run: int, points: list[tuple[str, float, int]], time: float) -> None:
        from mlflow.entities import Metric

        finite = [point for point in points if math.isfinite(point[1])]
        entries = [Metric(_key(key), value, int(1e3 * time), step) for key, value, step in finite]
        for first in range(0, len(entries), _MOST_METRICS):
            self.client.log_batch(self.ids[run], metrics=entries[first : first + _MOST_METRICS])

    def copy(self, run: int, path: str, under: str | None, time: float) -> None:
        source = Path(path)
        for entry in sorted(source.iterdir()) if source.is_dir() else [source]:
            if not entry.name.startswith("."):
                self.client.log_artifact(self.ids[run], str(entry), under)

    def identify(self, run: int, time: float) -> str:
        return self.ids[run]

    def finish(self, run: int, status: str, time: float | None) -> None:
        self.client.set_terminated(self.ids[run], status, time and int(1e3 * time))
        self.running.discard(run)

    def close(self, status: str, time: float | None) -> None:
        for run in sorted(self.running):
            self.finish(run, status, time)


def _key(name: str) -> str:
    """MLflow takes few characters in a key, and reads dots and slashes as a path."""
    return re.sub(r"[^\w\- .]|\.\.+|^\.", "_", name)[:_LONGEST_KEY]


def main(uri: str, experiment: str) -> None:
    """After a failure, read on without acting, so that the driver never waits on a full pipe."""
    replies, sys.stdout = sys.stdout, sys.stderr  # MLflow prints links of its own.
    writer, failure = None, None
    for line in sys.stdin:
        arguments: dict[str, Any] = json.loads(line)
        order, answer = arguments.pop("order"), None
        if failure is None:
            try:
                writer = writer or Writer(uri, experiment)
                answer = getattr(writer, order)(**arguments)
            except Exception as error:
                failure = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        if order in _ANSWERED:
            reply = {"answer": answer} if failure is None else {"error": failure}
            print(json.dumps(reply), file=replies, flush=True)
    if writer is not None:  # The driver was killed.
        writer.close("KILLED", None)


if __name__ == "__main__":
    main(*sys.argv[1:])
