"""One function over many tasks, on Ray or in this process, with the same results either way."""

import itertools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from tailfield.cluster.compute import Compute, Needs
from tailfield.cluster.runtime import connect, slots
from tailfield.feedback import quiet
from tailfield.threads import one_thread

Key = TypeVar("Key")
Work = Callable[[Any], Any]
RETRIES = 5

_held: dict[str, Work] = {}  # In a worker: the latest map's function and data.


class LostTask(Exception):
    """Stands for the result of a task whose worker was lost on every try."""


def run_here(work: Work, task: Any) -> Any:
    with one_thread(), quiet():
        return work(task)


def run_on_ray(
    work: Work, tasks: Iterable[tuple[Key, Any]], compute: Compute, needs: Needs
) -> Iterator[tuple[Key, Any]]:
    """Yield (key, result or LostTask) as tasks end. Few are in flight, so memory stays flat.

    If the caller stops early, those few end by themselves or with the connection. They are not
    cancelled: Ray aborts the driver when a task's reply crosses its cancellation.
    """
    with connect(compute):
        import ray

        remote = ray.remote(_run_in_worker).options(max_retries=RETRIES, **needs.options())
        # In a list, the reference reaches the worker unread, and is read there once.
        package = (uuid.uuid4().hex, [ray.put(ray.cloudpickle.dumps(work))])
        waiting, flying, limit = iter(tasks), dict[Any, Key](), _in_flight(compute, needs)
        for turn in itertools.count(1):
            for key, task in itertools.islice(waiting, max(0, limit - len(flying))):
                flying[remote.remote(*package, task)] = key
            if not flying:
                return
            ready = ray.wait(list(flying), timeout=5)[0]
            if not ready or turn % 100 == 0:  # Nodes come and go.
                with quiet():
                    limit = _in_flight(compute, needs)
            for reference in ready:
                yield flying.pop(reference), fetch(reference)


def _in_flight(compute: Compute, needs: Needs) -> int:
    """Twice the slots, so that none idles, unless `workers` asks for part of a cluster only."""
    room = slots(Compute(None, compute.address), needs)
    return compute.workers if compute.workers and compute.workers < room else 2 * room


def fetch(reference: Any) -> Any:
    import ray

    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        cause = "memory ran out" if "Memory" in type(error).__name__ else "it crashed or was killed"
        return LostTask(f"its worker was lost on every try: {cause} ({type(error).__name__})")


def _run_in_worker(name: str, package: list[Any], task: Any) -> Any:
    import ray

    if name not in _held:
        _held.clear()
        _held[name] = pickle.loads(ray.get(package[0]))
    return run_here(_held[name], task)
