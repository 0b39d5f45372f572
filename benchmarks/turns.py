"""Long runs compared in turns, since a shared machine's speed drifts from minute to minute.

Each run has a process of its own, and all but one are paused at any time. So they meet the same
machine, and each is charged for its own turns alone.
"""

import multiprocessing
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import Any

import psutil

from benchmarks.measure import Measured

Prepare = Callable[[], Callable[[], Any]]  # Sets up, untimed, and returns the work.
# A wait goes on unpaid during a pause, so Ray's start, which has many, must lie within one turn.
FIRST_TURN_SECONDS = 20.0


def in_turns(runs: list[tuple[Prepare, float]]) -> list[Measured]:
    """The cost of each run, given with the seconds of its turn. They should end about together."""
    with ExitStack() as stack:
        started = [stack.enter_context(_Run(*run)) for run in runs]
        while left := [run for run in started if not run.done]:
            for run in left:
                run.take_turn()
        return [run.cost for run in started]


class _Run:
    def __init__(self, prepare: Prepare, turn: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(prepare, far_end))
        self.process.start()
        far_end.close()
        self.turn, self.cost, self.done = turn, Measured(0.0, 0.0), False
        self.paused: list[psutil.Process] = []

    def __enter__(self) -> "_Run":
        self.pipe.recv()
        return self

    def __exit__(self, *_: object) -> None:
        self._resume()
        self.process.terminate()
        self.process.join()

    def take_turn(self) -> None:
        start, first = time.perf_counter(), not self.cost.seconds
        if first:
            self.pipe.send("go")
        self._resume()
        self.done = self.pipe.poll(FIRST_TURN_SECONDS if first else self.turn)
        if self.done:
            self.cost.result = self.pipe.recv()
        else:
            self._pause()
        self.cost.seconds += time.perf_counter() - start

    def _pause(self) -> None:
        head, held = psutil.Process(self.process.pid), 0
        self.paused = [head, *head.children(recursive=True)]
        for member in self.paused:
            with suppress(psutil.NoSuchProcess):
                member.suspend()
                held += member.memory_info().rss
        self.cost.peak_mb = max(self.cost.peak_mb, held / 2**20)

    def _resume(self) -> None:
        while self.paused:
            with suppress(psutil.NoSuchProcess):
                self.paused.pop().resume()


def _serve(prepare: Prepare, pipe: Connection) -> None:
    work = prepare()
    pipe.send("ready")
    pipe.recv()
    pipe.send(work())
    pipe.recv()  # It is ended later: Python's exit would take a core during another's turn.
