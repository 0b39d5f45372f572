"""A Ray of our own that stays on this machine."""

import os
import secrets
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# Nothing reads a private Ray's metrics and events, and its workers need not yield to other work.
LEAN = {
    "RAY_enable_metrics_collection": "0",
    "RAY_event_stats": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_raylet_report_resources_period_milliseconds": "500",
    "REPORTER_UPDATE_INTERVAL_MS": "3600000",
    "RAY_worker_niceness": "0",
}
# What an enclosing `ray job` or the user's shell says of another cluster.
OTHER_CLUSTER = dict.fromkeys(
    ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR")
)
_LONGEST_TEMPORARY_PATH = 16  # Ray adds some 90 bytes, and a socket's path ends at 107.


@contextmanager
def private_home() -> Iterator[Path]:
    """A short folder that only this user can read, for Ray's HOME, token, sockets and logs."""
    usual = tempfile.gettempdir()
    parent = usual if len(os.fsencode(usual)) <= _LONGEST_TEMPORARY_PATH else "/tmp"
    with tempfile.TemporaryDirectory(prefix="tf", dir=parent, ignore_cleanup_errors=True) as home:
        # Without this file, Ray asks cloud metadata addresses where it runs.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        yield Path(home)


def new_token() -> dict[str, str]:
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}


def node_environment(home: Path) -> dict[str, str]:
    """For Ray's processes. Though HOME moves, they find the same packages and caches as we do."""
    real = Path(os.path.expanduser("~"))  # noqa: PTH111  # Path.home() raises if there is none.
    return {
        **LOOPBACK_ONLY,
        **ONE_THREAD,
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(real / ".cache")),
    }


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """These variables hold inside; None unsets one."""
    before = {name: os.environ.get(name) for name in values}
    _set(values)
    try:
        yield
    finally:
        _set(before)


def _set(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
