from pathlib import Path

from tailfield.commands.options import Force, OutputPath, Parallel, Seed, Tracking
from tailfield.platform.outcome import Outcome


def demo(
    parallel: Parallel,
    tracking: Tracking,
    output: OutputPath = Path("demo"),
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Analyze simulated rain, and show the truth beside the result."""
    with tracking.tracker() as tracker:
        from tailfield.platform.workflows.demo import run_demo

        return tracker.conclude(run_demo(seed, output, force, parallel.compute(), tracker))
