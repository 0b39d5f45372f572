"""Where parallel work runs, and what one task needs."""

import os
from dataclasses import dataclass
from pathlib import Path

from tailfield.errors import InputError

RAY_START_SECONDS = 12.0  # With the workers' imports.


@dataclass(frozen=True)
class Compute:
    """`workers` None is every core. `address` None is RAY_ADDRESS, or else a private local Ray."""

    workers: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"There cannot be {self.workers} workers; ask for 1 or more.")

    @property
    def cluster_address(self) -> str | None:
        address = self.address or os.environ.get("RAY_ADDRESS")
        return None if address in ("", "local") else address

    @property
    def local_workers(self) -> int:
        return self.workers or usable_cores()

    @property
    def in_process(self) -> bool:
        return self.cluster_address is None and self.local_workers == 1


@dataclass(frozen=True)
class Needs:
    """What Ray sets aside for one task, beside one CPU. `memory` is in bytes."""

    memory: int = 2**29
    gpus: float = 0.0

    def options(self) -> dict[str, float]:
        return {"num_cpus": 1, "num_gpus": self.gpus, "memory": int(self.memory)}


def usable_cores() -> int:
    """The cores that this job may use: under SLURM or in a container, not the whole machine's."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdecimal():
            limits.append(int(os.environ[name]))
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(int(quota) // int(period))
    except (OSError, ValueError):  # No cgroup, or no quota in it.
        pass
    return max(1, min(limits))
