"""A benchmark's rows as lines of a Markdown table."""

import importlib

from benchmarks.measure import Measured, Row


def lines_of(name: str) -> list[str]:
    module, function = name.split(".")
    return [
        _line(row) for row in getattr(importlib.import_module(f"benchmarks.{module}"), function)()
    ]


def _line(row: Row) -> str:
    ratio = "" if row.baseline is None else f"{row.baseline.seconds / row.ours.seconds:.3g}×"
    cells = [row.work, *_cost(row.ours), row.baseline_name, *_cost(row.baseline), ratio]
    return "| " + " | ".join([*cells, row.guide, row.target, row.note]) + " |"


def _cost(cost: Measured | None) -> tuple[str, str]:
    if cost is None:
        return "", ""
    time = f"{cost.seconds:.3g} s" if cost.seconds >= 1 else f"{1e3 * cost.seconds:.3g} ms"
    return time, f"{cost.peak_mb:.0f}"
