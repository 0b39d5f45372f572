"""Starting a private Ray, or joining a cluster. All use of Ray goes through `connect`."""

import logging
import os
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tailfield.cluster.compute import Compute, Needs
from tailfield.cluster.private import (
    LOOPBACK_ONLY,
    environment,
    new_token,
    node_environment,
    private_home,
)
from tailfield.cluster.remote_checks import check_packages, is_loopback, reach, refusal
from tailfield.errors import RunError
from tailfield.feedback import say, warn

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
    settings = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
    if address is None or is_loopback(address):
        settings |= LOOPBACK_ONLY
    with environment(settings), _join(address) if address else _start(compute.local_workers):
        yield


@contextmanager
def _start(workers: int) -> Iterator[None]:
    say(f"Starting a private Ray with {workers} worker{'s' * (workers > 1)}.")
    with private_home() as home, environment(new_token()), _prepared_ray(loopback=True) as ray:
        try:
            with environment(node_environment(home)):
                ray.init(
                    address="local",
                    num_cpus=workers,
                    num_gpus=_allotted_gpus(),
                    include_dashboard=False,
                    _temp_dir=str(home),
                    **_QUIET,
                )
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise RunError(f"Ray did not start ({cause}); --workers 1 needs none.") from error
        yield


@contextmanager
def _join(address: str) -> Iterator[None]:
    reach(address)
    few_tries = environment({"RAY_NUM_REDIS_GET_RETRIES": "2"})
    with few_tries, _prepared_ray(loopback=is_loopback(address)) as ray:
        try:
            ray.init(address=address, **_QUIET)
        except Exception as error:
            raise refusal(address, error) from error
        check_packages(address)
        yield


@contextmanager
def _prepared_ray(loopback: bool) -> Iterator[Any]:
    """Ray, shut down on leaving. It has no public way to do these three things: to forget the token
    and the choice of loopback from its first use, and to keep its notices off standard output."""
    import ray

    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()
    constants, worker = ray._private.ray_constants, ray._private.worker
    before = constants.ENABLE_RAY_CLUSTER, worker.print_to_stdstream
    constants.ENABLE_RAY_CLUSTER, worker.print_to_stdstream = not loopback, _relay
    try:
        yield ray
    finally:
        ray.shutdown()
        constants.ENABLE_RAY_CLUSTER, worker.print_to_stdstream = before


def _relay(notice: dict[str, Any], **_: object) -> None:
    for text in notice["lines"]:
        warn("Ray says: " + textwrap.shorten(text, 200, placeholder=" …"))


def _allotted_gpus() -> int | None:
    """SLURM's count. With None, Ray counts the visible devices."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    count = os.environ.get("SLURM_GPUS_ON_NODE", "0")
    return int(count) if count.isdecimal() else None


def slots(compute: Compute, needs: Needs) -> int:
    """How many such tasks can run at once. Ray would wait for ever on one that fits no node."""
    import ray

    wanted = {"CPU": 1, "GPU": needs.gpus, "memory": needs.memory}
    room = sum(
        min(int(node["Resources"].get(name, 0) / need) for name, need in wanted.items() if need)
        for node in ray.nodes()
        if node["Alive"]
    )
    if not room:
        lack = f"A task needs 1 CPU, {needs.gpus:g} GPU and {needs.memory / 2**30:.1f} GB"
        if compute.cluster_address is None:
            raise RunError(f"{lack}, which is not free here; use --workers 1, or a smaller job.")
        warn(f"{lack}, which no node offers yet; waiting for one to join.")
    return max(1, min(room, compute.workers or room))
