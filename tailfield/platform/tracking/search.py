"""Finding runs. The store does the choosing, and no user's text enters a query."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from tailfield.errors import InputError, RunError
from tailfield.platform.tracking.settings import database_of, tracking_uri
from tailfield.platform.tracking.store import cause_of, find_experiment, has_code, open_store

PARENT_TAG = "mlflow.parentRunId"
_PAGE = 1000
_EXPERIMENTS_IN_A_QUERY = 10_000  # SQLite takes 32,766 values.


def newest_runs(experiment: str | None, limit: int, nested: bool) -> list[Any]:
    with _reading() as client:
        if client is None:
            return []
        ids = _every_id(client) if experiment is None else [find_experiment(client, experiment)]
        if ids == [None]:
            return []
        if nested:
            return _newest(client, ids, "", limit)
        try:
            return _newest(client, ids, f"tags.`{PARENT_TAG}` IS NULL", limit)
        except Exception as error:  # An older store cannot ask for a missing tag.
            if not has_code(error, "INVALID_PARAMETER_VALUE"):
                raise
            return _newest(client, ids, "", limit, lambda run: PARENT_TAG not in run.data.tags)


def runs_by_prefix(prefixes: Sequence[str]) -> list[list[Any]]:
    """For each, up to two runs whose ids start with it."""
    with _reading() as client:
        ids = [] if client is None else _every_id(client)
        return [
            _newest(client, ids, f"attributes.run_id LIKE '{prefix}%'", 2)
            if re.fullmatch("[0-9a-f]*", prefix)
            else []
            for prefix in prefixes
        ]


@contextmanager
def _reading() -> Iterator[Any]:
    """A client, or None if there is no database yet."""
    uri = tracking_uri()
    try:
        database = database_of(uri)
        yield open_store(uri)[0] if database is None or database.exists() else None
    except InputError:
        raise
    except Exception as error:  # The store may be any of MLflow's, each with errors of its own.
        raise RunError(f"MLflow's store cannot be read ({cause_of(error)}).") from error


def _every_id(client: Any) -> list[Any]:
    return [found.experiment_id for found in _paged(client.search_experiments, _PAGE)]


def _newest(
    client: Any, ids: list[Any], query: str, limit: int, wanted: Callable[[Any], bool] | None = None
) -> list[Any]:
    found: list[Any] = []
    size = min(limit if wanted is None else max(limit, 100), _PAGE)
    for first in range(0, len(ids), _EXPERIMENTS_IN_A_QUERY):
        search = partial(client.search_runs, ids[first : first + _EXPERIMENTS_IN_A_QUERY], query)
        found += islice(filter(wanted, _paged(search, size)), limit)  # MLflow gives newest first.
    return sorted(found, key=lambda run: -run.info.start_time)[:limit]


def _paged(search: Callable[..., Any], size: int) -> Iterator[Any]:
    token = None
    while True:
        page = search(max_results=size, page_token=token)
        yield from page
        if not (token := page.token):
            return
