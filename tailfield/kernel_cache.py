"""A place for numba's compiled kernels when the package's own folder is read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def ensure_kernel_cache() -> None:
    """Numba tries the package, then the user's cache, and fails on import if it can write neither.

    The last resort is a private folder for this process and its workers: a shared one would let
    another user plant code.
    """
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if os.environ.get("NUMBA_CACHE_DIR") or any(
        map(_writable, (Path(__file__).parent, user_cache))
    ):
        return
    os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="tailfield-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _writable(folder: Path) -> bool:
    existing = (place for place in (folder, *folder.parents) if os.access(place, os.F_OK))
    return os.access(next(existing, folder), os.W_OK)
