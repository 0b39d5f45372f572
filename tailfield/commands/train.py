"""`tailfield train`."""

from functools import partial
from pathlib import Path
from typing import Any

from tailfield.commands.options import (
    Address,
    Device,
    Force,
    OutputPath,
    Register,
    Seed,
    Tracking,
    number_pair,
    option,
)
from tailfield.platform.outcome import Outcome

_prior, _budget = partial(option, panel="Prior"), partial(option, panel="Training")


def train(
    tracking: Tracking,
    output: OutputPath = Path("net"),
    process: str = _prior(
        "brown-resnick, schlather, smith or extremal-t; or a mixture of equal weights, "
        "such as brown-resnick,schlather:powexp,schlather:matern.",
        default="brown-resnick",
    ),
    correlation: str | None = _prior(
        "powexp, matern or cauchy, for schlather and extremal-t.", "powexp"
    ),
    df: float | None = _prior("Degrees of freedom of extremal-t.", "4"),
    grid: str = _prior("Columns by rows, in cells.", default="30x30", metavar="NXxNY"),
    extent: str = _prior(
        "Coordinates of the first and last cell on the longer side, in map units.",
        default="0,30",
        metavar="LOW,HIGH",
    ),
    range: str = _prior("Uniform prior, in map units.", default="0.5,5", metavar="LOW,HIGH"),
    smoothness: str | None = _prior(
        "Uniform prior; equal ends fix it.", "0.3,1.8; 2 for smith", metavar="LOW,HIGH"
    ),
    method: str = _budget("energy, or a baseline: cnn, log-score or gaussian.", default="energy"),
    fields: int = _budget("Training fields to simulate.", default=15_000),
    steps: int = _budget("Optimiser steps, of 32 fields each.", default=5_000),
    patience: int = _budget(
        "Stop after this many of the 25 validation checks without a gain.", default=12
    ),
    workers: int = option(
        "Ray Train workers, which split each batch; the other cores simulate.",
        default=1,
        min=1,
        max=32,
        panel="Ray",
    ),
    address: Address = None,
    device: Device = "auto",
    seed: Seed = 0,
    force: Force = False,
    register: Register = None,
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
    with tracking.tracker(register) as tracker:
        from tailfield.platform.workflows.train import run_train

        return tracker.conclude(run_train(spec, output, force, workers, address, device, tracker))
