"""`tailfield explore`."""

from pathlib import Path

from tailfield.commands.options import Force, OutputPath, Tracking
from tailfield.commands.reading import DataPaths, Reading
from tailfield.commands.spec_options import MarginOptions
from tailfield.platform.outcome import Outcome


def explore(
    data: DataPaths,
    margins: MarginOptions,
    reading: Reading,
    tracking: Tracking,
    output: OutputPath = Path("explore"),
    force: Force = False,
) -> Outcome:
    """Report what was read, the gaps, the margins and the dependence, before any model."""
    observations = reading.open(data)
    with tracking.tracker() as tracker:
        from tailfield.estimators.spec import FitSpec
        from tailfield.platform.workflows.explore import run_explore

        spec = FitSpec(**vars(margins))
        return tracker.conclude(run_explore(observations, spec, output, force, tracker))
