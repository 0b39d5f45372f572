"""Loads a Tailfield model for MLflow. A copy of this file lies in each model's `code` folder.

An installed Tailfield is used if there is one, so that a model never replaces a session's own.
Otherwise the model's copy is unpacked, because numba wants its kernels' sources as plain files.
"""

import atexit
import importlib.util
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

PACKAGE_FILE = "code/tailfield.zip"


def _load_pyfunc(path: str) -> Any:
    """MLflow calls this, by this name, with the model's folder."""
    found = importlib.util.find_spec("tailfield")
    if found is None or found.origin is None:  # Any folder of that name is found, with no origin.
        folder = tempfile.mkdtemp(prefix="tailfield-code-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        shutil.unpack_archive(Path(path, PACKAGE_FILE), folder)
        sys.path.append(folder)
    from tailfield.platform.predictors import open_predictor

    return open_predictor(Path(path))
