"""`python -m benchmarks [NAME...]`: one table from one run.

Each `bench_*` function of each module yields rows. It runs in a process of its own, so that its
peak memory is its own. NAME picks functions whose `module.function` holds that text.
"""

import ast
import multiprocessing
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.table import lines_of
from tailfield.cluster.compute import usable_cores

HEAD = (
    "work",
    "time",
    "peak MB",
    "baseline",
    "its time",
    "its MB",
    "ratio",
    "guide",
    "target",
    "note",
)


def benchmarks() -> list[str]:
    return [
        f"{path.stem}.{node.name}"
        for path in sorted(Path(__file__).parent.glob("*.py"))
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef) and node.name.startswith("bench_")
    ]


def main(wanted: list[str]) -> None:
    print(f"{usable_cores()} threads, unless a row says otherwise.")
    print("A guide is R's time on one core of a like machine, or the paper's on 64 cores.")
    print("Where R has SpatialExtremes, it runs beside ours, in a row of its own.\n")
    print("| " + " | ".join(HEAD) + " |\n" + "|---" * len(HEAD) + "|", flush=True)
    chosen = [name for name in benchmarks() if not wanted or any(word in name for word in wanted)]
    if failed := [name for name in chosen if not shown(name)]:
        sys.exit(f"These failed: {', '.join(failed)}.")


def shown(name: str) -> bool:
    """Print a benchmark's rows. Its failure must not cost the hour of those that follow."""
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            for line in fresh.submit(lines_of, name).result():
                print(line, flush=True)
    except Exception:
        traceback.print_exc()
        return False
    return True


if __name__ == "__main__":
    main(sys.argv[1:])
