"""Simulator actors that stream a training run's fields, in order and a bounded way ahead."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from tailfield.cluster.training_store import TrainingStore
from tailfield.errors import RunError
from tailfield.estimators.networks.chunks import Chunk
from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.networks.spec import NetworkSpec

_AHEAD_AN_ACTOR = 3
_RETRIES = 3


class Simulator:
    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec

    def simulate(self, chunk: Chunk) -> Fields:
        return chunk.simulate(self.spec)


class FieldStream:
    """Use it inside `connect`. An actor that dies is restarted, and draws its chunk again."""

    def __init__(self, spec: NetworkSpec, store: TrainingStore, spare_cpus: int) -> None:
        """With no CPU to spare, one actor shares those of the training workers."""
        import ray

        options = {"max_restarts": _RETRIES, "max_task_retries": _RETRIES}
        remote = ray.remote(Simulator).options(num_cpus=min(spare_cpus, 1), **options)
        self.actors = [remote.remote(spec) for _ in range(max(spare_cpus, 1))]
        self.store, self._turns = store, itertools.cycle(self.actors)

    def __call__(self, plan: Sequence[Chunk]) -> Iterator[Fields]:
        """Chunks that an interrupted run stored are read, not simulated again."""
        waiting: deque[tuple[Chunk, Any]] = deque()
        for chunk in plan:
            stored = self.store.has(chunk)
            waiting.append((chunk, None if stored else next(self._turns).simulate.remote(chunk)))
            if len(waiting) >= _AHEAD_AN_ACTOR * len(self.actors):
                yield self._collect(*waiting.popleft())
        while waiting:
            yield self._collect(*waiting.popleft())

    def close(self) -> None:
        import ray

        for actor in self.actors:
            ray.kill(actor)

    def _collect(self, chunk: Chunk, reference: Any) -> Fields:
        import ray

        if reference is None:
            return self.store.fields(chunk)
        try:
            fields = ray.get(reference)
        except ray.exceptions.RayError as error:
            raise stopped("A simulator", error) from error
        self.store.add_fields(chunk, fields)
        return fields


def stopped(who: str, error: BaseException) -> RunError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[-1][:200]
    return RunError(f"{who} stopped ({cause}); run the same command to go on from the checkpoint.")
