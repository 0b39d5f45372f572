"""Starting a private Ray, or joining a cluster. All use of Ray goes through `connect`."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tailfield.cluster.compute import Compute
from tailfield.cluster.internals import adjusted
from tailfield.cluster.private import (
    LEAN,
    LOOPBACK_ONLY,
    OTHER_CLUSTER,
    environment,
    new_token,
    node_environment,
    private_home,
)
from tailfield.cluster.remote_checks import check_packages, is_loopback, reach, refusal
from tailfield.errors import RunError
from tailfield.feedback import say
from tailfield.signals import handling, uninterrupted

_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


def connected() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def connect(compute: Compute) -> Iterator[None]:
    """Ray is up inside. A connection that is there already is used, and left open.

    Ray reads some settings when it is first imported, so import it inside this block.
    """
    if connected():
        yield
        return
    address = compute.cluster_address
    settings = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
    if address is None or is_loopback(address):
        settings |= LOOPBACK_ONLY
    with environment(settings), _join(address) if address else _start(compute.local_workers):
        yield


@contextmanager
def _start(workers: int) -> Iterator[None]:
    say(f"Starting a private Ray with {workers} worker{'s' * (workers > 1)}.")
    with private_home() as home, environment(new_token()), _prepared_ray(True, True) as ray:
        try:
            with environment(node_environment(home) | LEAN | OTHER_CLUSTER), uninterrupted():
                ray.init(
                    address="local",
                    num_cpus=workers,
                    num_gpus=usable_gpus(),
                    include_dashboard=False,
                    **_QUIET,
                )
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise RunError(f"Ray did not start ({cause}); --workers 1 needs none.") from error
        yield


@contextmanager
def _join(address: str) -> Iterator[None]:
    reach(address)
    settings: dict[str, str | None] = {"RAY_NUM_REDIS_GET_RETRIES": "2"}
    # Ray would put a URL from the environment in place of "auto".
    no_url = {"RAY_ADDRESS": None} if "://" in os.environ.get("RAY_ADDRESS", "") else {}
    with environment(settings), _prepared_ray(is_loopback(address), False) as ray:
        try:
            with environment(no_url), handling({signal.SIGTERM: signal.getsignal(signal.SIGTERM)}):
                ray.init(address=address, **_QUIET)
        except Exception as error:
            raise refusal(address, error) from error
        check_packages(address)
        yield


@contextmanager
def _prepared_ray(loopback: bool, private: bool) -> Iterator[Any]:
    """Ray, shut down on leaving."""
    with uninterrupted():  # Half an import cannot be undone.
        import ray

    with adjusted(loopback, private):
        try:
            yield ray
        finally:
            with uninterrupted():
                ray.shutdown()


def usable_gpus() -> int:
    """Those that torch can use, within SLURM's count. Ray would count Apple's too, and any GPU
    under a build of torch for the CPU."""
    import torch

    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    allotted = os.environ.get("SLURM_GPUS_ON_NODE", "0") if "SLURM_JOB_ID" in os.environ else ""
    return min(count, int(allotted)) if allotted.isdecimal() else count
