"""A network as a folder: JSON and safetensors, so that opening one runs no code."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError

from tailfield import __version__
from tailfield.errors import InputError, memory_shortage
from tailfield.estimators.networks.combining import Reference
from tailfield.estimators.networks.limits import Limits
from tailfield.estimators.networks.network import Network
from tailfield.estimators.networks.spec import NetworkSpec
from tailfield.estimators.networks.weights import Weights

FORMAT_VERSION = 1
NETWORK_FILE, ARRAYS_FILE = "network.json", "network.safetensors"


def is_network(folder: Path) -> bool:
    return (folder / NETWORK_FILE).is_file()


def save_network(network: Network, folder: Path, training: dict[str, Any] | None = None) -> None:
    """Write into an existing folder. `training` is JSON that says how the run went."""
    parts = {
        "weights": {name: t.cpu().numpy() for name, t in network.weights.state_dict().items()},
        "limits": vars(network.limits),
        "reference": vars(network.reference),
    }
    stored = safetensors.numpy.save(
        {
            f"{part}/{name}": np.array(array, order="C")
            for part, arrays in parts.items()
            for name, array in arrays.items()
        }
    )
    record = {
        "format": "tailfield-network",
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "spec": network.spec.model_dump(mode="json"),
        "arrays_sha256": hashlib.sha256(stored).hexdigest(),
        "training": training or {},
    }
    (folder / ARRAYS_FILE).write_bytes(stored)
    (folder / NETWORK_FILE).write_text(json.dumps(record, indent=2) + "\n")


def load_network(folder: Path | str, device: torch.device | str = "cpu") -> Network:
    folder = Path(folder)
    if not is_network(folder):
        raise InputError(f"{folder} holds no network; give a folder written by `tailfield train`.")
    try:
        record = json.loads((folder / NETWORK_FILE).read_text())
        if record["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{folder} is in format {record['format_version']}, but this Tailfield reads "
                f"format {FORMAT_VERSION}; upgrade Tailfield."
            )
        network = _build(record, (folder / ARRAYS_FILE).read_bytes())
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
        if memory_shortage(error):
            raise
        raise InputError(f"The network in {folder} is damaged; copy or train it again.") from None
    network.weights.to(device)
    return network


def _build(record: dict[str, Any], stored: bytes) -> Network:
    if hashlib.sha256(stored).hexdigest() != record["arrays_sha256"]:
        raise ValueError("the arrays have changed")
    spec, arrays = NetworkSpec(**record["spec"]), safetensors.numpy.load(stored)
    weights = Weights(spec)
    weights.load_state_dict({k: torch.tensor(arrays[f"weights/{k}"]) for k in weights.state_dict()})
    limits = Limits(*(arrays[f"limits/{field.name}"] for field in fields(Limits)))
    reference = Reference(*(arrays[f"reference/{field.name}"] for field in fields(Reference)))
    return Network(spec, weights, limits, reference)
