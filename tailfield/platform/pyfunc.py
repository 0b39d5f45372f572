"""Saved fits and networks as MLflow models: a card beside their files, and the loader it names."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tailfield import __version__

_PINNED = ("numpy", "scipy", "pandas", "xarray", "torch", "safetensors")
_PARAMS = [
    {"name": "draws", "type": "long", "default": 500, "shape": None},
    {"name": "seed", "type": "long", "default": 0, "shape": None},
    {"name": "spacing", "type": "double", "default": 0.0, "shape": None},  # 0: as in training.
]
_FIT_PARAMS = [{"name": "q", "type": "double", "default": 0.0, "shape": None}]  # 0: the limit.


def write_model_card(folder: Path) -> None:
    """Add the files by which MLflow loads a saved fit or network. MLflow is not imported."""
    python = platform.python_version()
    flavor = {
        "loader_module": __name__,
        "python_version": python,
        "env": {"conda": "conda.yaml", "virtualenv": "python_env.yaml"},
    }
    card: dict[str, Any] = {"flavors": {"python_function": flavor}}
    params = _PARAMS if (folder / "network.json").exists() else _FIT_PARAMS
    card["signature"] = {"inputs": None, "outputs": None, "params": json.dumps(params)}
    pip = ["-r requirements.txt"]
    documents = {
        "MLmodel": card,
        "python_env.yaml": {"python": python, "build_dependencies": ["pip"], "dependencies": pip},
        "conda.yaml": {
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": pip}],
        },
    }
    for name, document in documents.items():
        (folder / name).write_text(json.dumps(document, indent=2) + "\n")  # JSON is valid YAML.
    pins = [f"{name}=={version(name).partition('+')[0]}\n" for name in _PINNED]
    (folder / "requirements.txt").write_text("".join([f"tailfield=={__version__}\n", *pins]))


def _load_pyfunc(path: str) -> Any:
    """MLflow calls this, by this name, with the model's folder."""
    from tailfield.platform.predictors import open_predictor

    return open_predictor(Path(path))
