"""What every benchmark shares: a row of the table, and the time and memory of a call."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil


@dataclass
class Measured:
    seconds: float
    peak_mb: float
    result: Any = None


@dataclass
class Row:
    """One piece of work. `note` gives accuracy, or whatever else makes the time fair. `guide` is a
    time that was measured elsewhere."""

    work: str
    ours: Measured
    baseline: Measured | None = None
    baseline_name: str = ""
    target: str = ""
    note: str = ""
    guide: str = ""


def measure(work: Callable[[], Any], repeats: int = 1, per: int = 1, own: bool = True) -> Measured:
    """The least time of `repeats` calls, over `per` items a call, and the peak resident memory
    of this process's children and, with `own`, of itself. Warm compiled code up first."""
    process, done, peak = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while True:
            try:
                family = [process] * own + process.children(recursive=True)
                peak[0] = max(peak[0], sum(member.memory_info().rss for member in family))
            except psutil.Error:  # A child ended while it was being read.
                pass
            if done.wait(0.2):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    times = []
    try:
        for _ in range(repeats):
            start = time.perf_counter()
            result = work()
            times.append(time.perf_counter() - start)
    finally:
        done.set()
        watcher.join()
    return Measured(min(times) / per, peak[0] / 2**20, result)
