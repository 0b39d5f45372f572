"""`runs` and `compare`: looking at what MLflow holds."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from tailfield.errors import InputError, RunError
from tailfield.platform.outcome import Outcome
from tailfield.platform.tracking import tracking_uri
from tailfield.platform.tracking.store import database_of, open_store

_HEADLINE = ("range", "smoothness", "objective", "holdout_loss")
_SHORT_ID = 8
_MOST_SEARCHED = 50_000


def list_runs(experiment: str | None, limit: int, nested: bool) -> Outcome:
    runs = [run for run in _search(experiment) if nested or run["parent"] is None][:limit]
    rows = [
        {"run": run["run_id"][:_SHORT_ID]}
        | {key: run[key] for key in ("started", "kind", "name", "status")}
        | {name: run["metrics"][name] for name in _HEADLINE if name in run["metrics"]}
        for run in runs
    ]
    lines = _lines(pd.DataFrame(rows), index=False) if rows else ["No run has been recorded here."]
    return Outcome(lines, extra={"runs": runs})


def compare_runs(prefixes: Sequence[str]) -> Outcome:
    """The settings in which the runs differ, then all their metrics."""
    known = _search(None)
    runs = [_only([run for run in known if run["run_id"].startswith(p)], p) for p in prefixes]
    by_id = {run["run_id"][:_SHORT_ID]: run for run in runs}
    settings = pd.DataFrame({k: {"name": r["name"]} | r["params"] for k, r in by_id.items()})
    differing = settings[(settings.nunique(axis=1, dropna=False) > 1) | (len(by_id) == 1)]
    metrics = pd.DataFrame({key: run["metrics"] for key, run in by_id.items()}).sort_index()
    table = pd.concat([differing, metrics.map("{:.6g}".format, na_action="ignore")])
    return Outcome(_lines(table, index=True), extra={"runs": runs})


def _search(experiment: str | None) -> list[dict[str, Any]]:
    """Newest first. Names are matched here, so that no user's text enters a query."""
    uri = tracking_uri()
    if (database := database_of(uri)) is not None and not database.exists():
        return []
    try:
        client = open_store(uri)[0]
        ids = [e.experiment_id for e in client.search_experiments() if experiment in (None, e.name)]
        runs = client.search_runs(ids, max_results=_MOST_SEARCHED) if ids else []
    except Exception as error:  # The store may be any of MLflow's, each with errors of its own.
        raise RunError(f"MLflow's store cannot be read ({str(error)[:200]}).") from error
    return [
        {
            "run_id": run.info.run_id,
            "started": f"{datetime.fromtimestamp(run.info.start_time / 1e3):%Y-%m-%d %H:%M}",
            "kind": run.data.tags.get("tailfield.kind", ""),
            "name": run.info.run_name,
            "status": run.info.status.lower(),
            "parent": run.data.tags.get("mlflow.parentRunId"),
            "params": run.data.params,
            "metrics": run.data.metrics,
        }
        for run in runs
    ]


def _only(matches: list[dict[str, Any]], prefix: str) -> dict[str, Any]:
    if len(matches) != 1:
        found = "More than one run" if matches else "No run"
        raise InputError(f"{found} has an id that starts with {prefix!r}; see `tailfield runs`.")
    return matches[0]


def _lines(table: pd.DataFrame, index: bool) -> list[str]:
    return table.to_string(index=index, na_rep="", float_format="{:.5g}".format).splitlines()
