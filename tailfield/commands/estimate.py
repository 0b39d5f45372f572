"""`tailfield estimate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tailfield.commands.options import Device, Force, OutputPath, Seed, Tracking
from tailfield.commands.reading import DataPaths, Reading
from tailfield.platform.outcome import Outcome
from tailfield.platform.tracking import Tracker


def estimate(
    net: Annotated[
        Path, Argument(metavar="NET", help="A folder written by `train`.", show_default=False)
    ],
    data: DataPaths,
    reading: Reading,
    tracking: Tracking,
    output: OutputPath = Path("estimates.nc"),
    margins: Annotated[
        str,
        Option(help="gev or rank, fitted cell by cell; none for data on the unit Fréchet scale."),
    ] = "none",
    draws: Annotated[int, Option(min=2, max=100_000, help="Posterior draws a field.")] = 500,
    device: Device = "auto",
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Posterior draws for each gridded field, as NetCDF, with a report (.html) beside it."""
    observations = reading.open(data)
    with Tracker(tracking.experiment_name) as tracker:
        from tailfield.estimators.networks.storage import load_network
        from tailfield.estimators.problem import choose_device
        from tailfield.platform.workflows.estimate import run_estimate

        network = load_network(net, choose_device(device))
        return run_estimate(network, observations, output, force, margins, draws, seed, tracker)
