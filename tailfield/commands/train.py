"""`tailfield train`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tailfield.commands.numbers import number_pair
from tailfield.commands.options import Address, Device, Force, OutputPath, Seed, Tracking
from tailfield.platform.outcome import Outcome
from tailfield.platform.tracking import Tracker

_PRIOR, _BUDGET = "Prior", "Training"


def train(
    tracking: Tracking,
    output: OutputPath = Path("net"),
    process: Annotated[
        str,
        Option(
            help="brown-resnick, schlather, smith or extremal-t; or a mixture of equal weights, "
            "such as brown-resnick,schlather:powexp,schlather:matern.",
            rich_help_panel=_PRIOR,
        ),
    ] = "brown-resnick",
    correlation: Annotated[
        str | None,
        Option(
            help="powexp, matern or cauchy, for schlather and extremal-t.",
            show_default="powexp",
            rich_help_panel=_PRIOR,
        ),
    ] = None,
    df: Annotated[
        float | None,
        Option(help="Degrees of freedom of extremal-t.", show_default="4", rich_help_panel=_PRIOR),
    ] = None,
    grid: Annotated[
        str, Option(help="Columns by rows, in cells.", metavar="NXxNY", rich_help_panel=_PRIOR)
    ] = "30x30",
    extent: Annotated[
        str,
        Option(
            help="Coordinates of the first and last cell on the longer side, in map units.",
            metavar="LOW,HIGH",
            rich_help_panel=_PRIOR,
        ),
    ] = "0,30",
    range: Annotated[
        str,
        Option(help="Uniform prior, in map units.", metavar="LOW,HIGH", rich_help_panel=_PRIOR),
    ] = "0.5,5",
    smoothness: Annotated[
        str | None,
        Option(
            help="Uniform prior; equal ends fix it.",
            metavar="LOW,HIGH",
            show_default="0.3,1.8; 2 for smith",
            rich_help_panel=_PRIOR,
        ),
    ] = None,
    method: Annotated[
        str,
        Option(help="energy, or a baseline: cnn, log-score or gaussian.", rich_help_panel=_BUDGET),
    ] = "energy",
    fields: Annotated[
        int, Option(help="Training fields to simulate.", rich_help_panel=_BUDGET)
    ] = 15_000,
    steps: Annotated[
        int, Option(help="Optimiser steps, of 32 fields each.", rich_help_panel=_BUDGET)
    ] = 5_000,
    patience: Annotated[
        int,
        Option(
            help="Stop after this many of the 25 validation checks without a gain.",
            rich_help_panel=_BUDGET,
        ),
    ] = 12,
    workers: Annotated[
        int,
        Option(
            min=1,
            max=32,
            help="Ray Train workers, which split each batch; the other cores simulate.",
            rich_help_panel="Ray",
        ),
    ] = 1,
    address: Address = None,
    device: Device = "auto",
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Train a network on simulated fields. Run it again to go on after an interruption."""
    from tailfield.estimators.networks.prior import Prior
    from tailfield.estimators.networks.spec import NetworkSpec

    prior = Prior(
        process=process,
        correlation=correlation,
        df=df,
        grid=number_pair(grid, "x", "--grid", "30x30"),  # type: ignore[arg-type]
        extent=number_pair(extent, ",", "--extent", "0,30"),
        range=number_pair(range, ",", "--range", "0.5,5"),
        smoothness=None
        if smoothness is None
        else number_pair(smoothness, ",", "--smoothness", "0.3,1.8"),
    )
    options: dict[str, Any] = {"method": method, "fields": fields, "steps": steps}
    spec = NetworkSpec(prior=prior, patience=patience, seed=seed, **options)
    with Tracker(tracking.experiment_name) as tracker:
        from tailfield.platform.workflows.train import run_train

        return run_train(spec, output, force, workers, address, device, tracker)
