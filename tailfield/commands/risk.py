"""`tailfield risk`."""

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
from tailfield.errors import InputError
from tailfield.platform.outcome import Outcome


def risk(
    fit: FitFolder,
    parallel: Parallel,
    tracking: Tracking,
    output: OutputPath = Path("risk"),
    site: list[str] | None = option("A site to include. May be repeated.", "all", metavar="NAME"),
    sites: Path | None = option(
        "A table of the sites to include, with the columns site and weight (1 if absent). "
        "The total is then the sum of weight × value, and not the areal mean.",
        "all, as an areal mean",
        metavar="FILE",
    ),
    years: str | None = option("Return periods, in years.", "2,5,10,20,50,100", metavar="T,..."),
    at_least: str | None = option(
        "How many sites must pass their levels together.",
        "1, 2, a quarter, half and all",
        metavar="K,...",
    ),
    per_year: float | None = option("Rows of the data in one year.", "from the dates or seasons"),
    replicates: int = option(
        "Bootstrap replicates; 0 gives no intervals.", flags="--replicates -B", default=50, min=0
    ),
    n: int | None = option(
        "Events to simulate.", "2,000,000 / sites, within 1,000 to 1,000,000", flags="-n"
    ),
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Joint exceedance probabilities, and return levels of an areal total."""
    if site and sites:
        raise InputError("Give the sites by --site or by --sites, not both.")
    periods, counts = _numbers(years, "--years"), _numbers(at_least, "--at-least")

    from tailfield.data.reading.sources import read_site_weights
    from tailfield.estimators.storage import load_fit
    from tailfield.platform.workflows import risk as workflow
    from tailfield.products.risk import Question

    fitted = load_fit(fit)
    names, weights = site or None, None
    if sites is not None:
        listed = read_site_weights(sites, fitted.data.sites.names)
        names, weights = fitted.data.sites.names[listed > 0].tolist(), listed[listed > 0].tolist()
    question = Question.about(fitted.data, names, weights, periods, counts, per_year, n)
    with tracking.tracker() as tracker:
        return workflow.run_risk(
            fitted, question, replicates, seed, output, force, parallel.compute(), tracker
        )


def _numbers(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} cannot be {text!r}; give numbers such as 2,10.") from None
