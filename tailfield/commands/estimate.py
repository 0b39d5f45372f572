"""`tailfield estimate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from tailfield.commands.options import Device, Force, OutputPath, Seed, Tracking, option
from tailfield.commands.reading import DataPaths, Reading
from tailfield.platform.outcome import Outcome


def estimate(
    net: Annotated[
        Path, Argument(metavar="NET", help="A folder written by `train`.", show_default=False)
    ],
    data: DataPaths,
    reading: Reading,
    tracking: Tracking,
    output: OutputPath = Path("estimates.nc"),
    margins: str = option(
        "gev or rank, fitted cell by cell; none for data on the unit Fréchet scale. A network for "
        "any sites always takes ranks.",
        default="none",
    ),
    draws: int = option("Posterior draws a field or data set.", default=500, min=2, max=100_000),
    device: Device = "auto",
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Posterior draws for each gridded field, or for scattered sites, as NetCDF with a report."""
    observations = reading.open(data)
    with tracking.tracker() as tracker:
        from tailfield.estimators.networks.storage import load_network
        from tailfield.estimators.problem import choose_device
        from tailfield.platform.workflows.estimate import run_estimate

        network = load_network(net, choose_device(device))
        return tracker.conclude(
            run_estimate(network, observations, output, force, margins, draws, seed, tracker)
        )
