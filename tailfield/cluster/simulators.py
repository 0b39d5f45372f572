"""Simulating in chunks: here while that is quicker, and else on a pool of Ray actors."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from tailfield.cluster.compute import RAY_START_SECONDS, Compute, Needs
from tailfield.cluster.runtime import connect, connected, slots
from tailfield.cluster.tasks import RETRIES, LostTask, fetch
from tailfield.errors import RunError
from tailfield.simulators.base import Sampler
from tailfield.simulators.gaussian import memory_needed
from tailfield.simulators.sampling import Simulation

Chunks = Iterator[tuple[int, np.ndarray]]


class Simulator:
    """Holds the factor, and draws any chunk. On Ray each actor is one of these."""

    def __init__(self, job: Simulation) -> None:
        self.job = job
        self.sampler: Sampler = job.sampler()

    def draw(self, chunk: int) -> np.ndarray:
        return self.job.chunk(self.sampler, chunk)


class ChunkSource:
    """Iterates once over (chunk, values), in any order. `attributes` describes the whole."""

    def __init__(self, job: Simulation, compute: Compute) -> None:
        began = time.perf_counter()
        self.job, self.compute, self.simulator = job, compute, Simulator(job)
        self.setup_seconds = time.perf_counter() - began
        self.attributes = job.attributes(self.simulator.sampler)

    def __iter__(self) -> Chunks:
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


def _on_actors(job: Simulation, chunks: range, compute: Compute) -> Chunks:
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
