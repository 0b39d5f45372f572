"""Simulating in chunks: here while that is quicker, and else on a pool of Ray actors."""

import time
from collections.abc import Iterator
from typing import Any, Generic, Protocol, TypeVar

from tailfield.cluster.compute import RAY_START_SECONDS, Compute, Needs
from tailfield.cluster.runtime import connect, connected, slots
from tailfield.cluster.tasks import RETRIES, LostTask, fetch
from tailfield.data.space.sites import Sites
from tailfield.errors import RunError
from tailfield.simulators.base import Sampler
from tailfield.simulators.gaussian import memory_needed

Chunk = TypeVar("Chunk", covariant=True)


class Job(Protocol[Chunk]):
    """A simulation, plain or conditional."""

    @property
    def sites(self) -> Sites: ...

    @property
    def n_chunks(self) -> int: ...

    def sampler(self) -> Sampler: ...

    def chunk(self, sampler: Sampler, chunk: int) -> Chunk: ...

    def attributes(self, sampler: Sampler) -> dict[str, str | float]: ...


class Simulator(Generic[Chunk]):
    """Holds the factor, and draws any chunk. On Ray each actor is one of these."""

    def __init__(self, job: Job[Chunk]) -> None:
        self.job = job
        self.sampler: Sampler = job.sampler()

    def draw(self, chunk: int) -> Chunk:
        return self.job.chunk(self.sampler, chunk)


class ChunkSource(Generic[Chunk]):
    """Iterates once over (chunk, values), in any order. `attributes` describes the whole."""

    def __init__(self, job: Job[Chunk], compute: Compute) -> None:
        began = time.perf_counter()
        self.job, self.compute, self.simulator = job, compute, Simulator(job)
        self.setup_seconds = time.perf_counter() - began
        self.attributes = job.attributes(self.simulator.sampler)

    def __iter__(self) -> Iterator[tuple[int, Chunk]]:
        times: list[float] = []
        for chunk in range(self.job.n_chunks):
            if self._ray_pays(times, self.job.n_chunks - chunk):
                del self.simulator
                yield from _on_actors(self.job, range(chunk, self.job.n_chunks), self.compute)
                return
            began = time.perf_counter()
            values = self.simulator.draw(chunk)
            times = [*times[-1:], time.perf_counter() - began]
            yield chunk, values

    def _ray_pays(self, times: list[float], left: int) -> bool:
        """By the quicker of the last two chunks, since the first may have compiled the kernels."""
        if self.compute.in_process:
            return False
        if self.compute.cluster_address or connected():
            return True
        saving = len(times) == 2 and min(times) * left * (1 - 1 / self.compute.local_workers)
        return saving > RAY_START_SECONDS + self.setup_seconds


def _on_actors(job: Job[Chunk], chunks: range, compute: Compute) -> Iterator[tuple[int, Chunk]]:
    with connect(compute):
        import ray

        needs = Needs(memory=Needs.memory + memory_needed(len(job.sites)))
        remote = ray.remote(Simulator).options(
            max_restarts=RETRIES, max_task_retries=RETRIES, **needs.options()
        )
        shared = ray.put(job)
        actors = [remote.remote(shared) for _ in range(min(slots(compute, needs), len(chunks)))]
        waiting, flying, idle = iter(chunks), dict[Any, tuple[Any, int]](), 2 * actors
        try:
            while True:
                for actor, chunk in zip(idle, waiting, strict=False):
                    flying[actor.draw.remote(chunk)] = actor, chunk
                if not flying:
                    return
                # An actor whose node was lost can start again only where another has left.
                for actor in set(idle) - {actor for actor, _ in flying.values()}:
                    ray.kill(actor)
                reference = ray.wait(list(flying))[0][0]
                actor, chunk = flying.pop(reference)
                if isinstance(values := fetch(reference), LostTask):
                    raise RunError(f"The simulation stopped, since {values}; try --workers 1.")
                idle = [actor]
                yield chunk, values
        finally:
            for actor in actors:
                ray.kill(actor)
