"""`tailfield explore`."""

from pathlib import Path

from tailfield.commands.options import Force, OutputPath
from tailfield.commands.reading import DataPaths, Reading
from tailfield.commands.spec_options import MarginOptions
from tailfield.platform.outcome import Outcome


def explore(
    data: DataPaths,
    margins: MarginOptions,
    reading: Reading,
    output: OutputPath = Path("explore"),
    force: Force = False,
) -> Outcome:
    """Report what was read, the gaps, the margins and the dependence, before any model."""
    from tailfield.estimators.spec import FitSpec
    from tailfield.platform.workflows import explore as workflow

    return workflow.run_explore(reading.open(data), FitSpec(**vars(margins)), output, force)
