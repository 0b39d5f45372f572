"""`tailfield risk`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tailfield.commands.options import FitFolder, Force, OutputPath, Parallel, Seed, Tracking
from tailfield.errors import InputError
from tailfield.platform.outcome import Outcome


def risk(
    fit: FitFolder,
    parallel: Parallel,
    tracking: Tracking,
    output: OutputPath = Path("risk"),
    site: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A site to include. May be repeated.", show_default="all"),
    ] = None,
    sites: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table of the sites to include, with the columns site and weight (1 if absent). "
            "The total is then the sum of weight × value, and not the areal mean.",
            show_default="all, as an areal mean",
        ),
    ] = None,
    years: Annotated[
        str | None,
        Option(metavar="T,...", help="Return periods, in years.", show_default="2,5,10,20,50,100"),
    ] = None,
    at_least: Annotated[
        str | None,
        Option(
            metavar="K,...",
            help="How many sites must pass their levels together.",
            show_default="1, 2, a quarter, half and all",
        ),
    ] = None,
    per_year: Annotated[
        float | None,
        Option(help="Rows of the data in one year.", show_default="from the dates or seasons"),
    ] = None,
    replicates: Annotated[
        int,
        Option("--replicates", "-B", min=0, help="Bootstrap replicates; 0 gives no intervals."),
    ] = 50,
    n: Annotated[
        int | None,
        Option(
            "-n",
            help="Events to simulate.",
            show_default="2,000,000 / sites, within 1,000 to 1,000,000",
        ),
    ] = None,
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Joint exceedance probabilities, and return levels of an areal total."""
    if site and sites:
        raise InputError("Give the sites by --site or by --sites, not both.")
    periods, counts = _numbers(years, "--years"), _numbers(at_least, "--at-least")

    from tailfield.data.reading.sources import read_site_weights
    from tailfield.estimators.storage import load_fit
    from tailfield.platform.tracking import Tracker
    from tailfield.platform.workflows import risk as workflow
    from tailfield.products.risk import Question

    fitted = load_fit(fit)
    names, weights = site or None, None
    if sites is not None:
        listed = read_site_weights(sites, fitted.data.sites.names)
        names, weights = fitted.data.sites.names[listed > 0].tolist(), listed[listed > 0].tolist()
    question = Question.about(fitted.data, names, weights, periods, counts, per_year, n)
    with Tracker(tracking.experiment_name) as tracker:
        return workflow.run_risk(
            fitted, question, replicates, seed, output, force, parallel.compute(), tracker
        )


def _numbers(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} cannot be {text!r}; give numbers such as 2,10.") from None
