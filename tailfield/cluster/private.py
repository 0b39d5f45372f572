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
_LONGEST_TEMPORARY_PATH = 20  # Ray adds some 85 bytes, and a socket's path ends at 107.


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
        "RAY_USAGE_STATS_ENABLED": "0",
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(real / ".cache")),
    }


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
