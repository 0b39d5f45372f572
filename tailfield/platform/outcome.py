"""What a workflow hands back to the command line."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """`lines` are printed for people, and end with the output's path. The rest is `--json`."""

    lines: list[str] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    objective: float | None = None
    converged: bool | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    run_id: str | None = None
    output: Path | None = None
    warnings: tuple[str, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)
