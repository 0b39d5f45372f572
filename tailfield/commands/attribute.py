"""`tailfield attribute`."""

from pathlib import Path

from tailfield.commands.options import (
    FitFolder,
    Force,
    OutputPath,
    Parallel,
    Seed,
    Tracking,
    option,
)
from tailfield.commands.portfolio import Portfolio
from tailfield.platform.outcome import Outcome


def attribute(
    fit: FitFolder,
    portfolio: Portfolio,
    parallel: Parallel,
    tracking: Tracking,
    event: str = option(
        "The event's date. A month or a year means its row with the greatest total.",
        False,
        default=...,
        metavar="DATE",
    ),
    versus: int = option(
        "The year whose climate to compare with.", False, default=..., metavar="YEAR"
    ),
    output: OutputPath = Path("attribution"),
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """How much likelier and stronger the record's trend has made an event."""
    from tailfield.estimators.storage import load_fit
    from tailfield.platform.workflows.attribute import run_attribute
    from tailfield.products.risk import Question

    fitted = load_fit(fit)
    question = Question.about(fitted.data, **portfolio.asked_of(fitted.data.sites))
    with tracking.tracker() as tracker:
        work = portfolio.replicates, seed, output, force, parallel.compute(), tracker
        return tracker.conclude(run_attribute(fitted, question, event, versus, *work))
