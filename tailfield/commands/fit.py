from dataclasses import asdict
from pathlib import Path

from tailfield.commands.options import Force, OutputPath, Parallel, Register, Tracking
from tailfield.commands.reading import DataPaths, Reading
from tailfield.commands.spec_options import GeometryOptions, ModelOptions
from tailfield.platform.outcome import Outcome


def fit(
    data: DataPaths,
    model: ModelOptions,
    geometry: GeometryOptions,
    reading: Reading,
    parallel: Parallel,
    tracking: Tracking,
    output: OutputPath = Path("fit"),
    force: Force = False,
    register: Register = None,
) -> Outcome:
    """Fit one model, and save it with a report."""
    observations = reading.open(data)
    with tracking.tracker(register) as tracker:
        from tailfield.estimators.spec import FitSpec
        from tailfield.platform.workflows.fit import run_fit

        spec = FitSpec(**asdict(model), **geometry.options(observations.sites))
        return tracker.conclude(
            run_fit(observations, spec, output, force, parallel.compute(), tracker)
        )
