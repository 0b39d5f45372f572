from pathlib import Path

from tailfield.commands.options import (
    FitFolder,
    Force,
    OutputPath,
    Tracking,
    number_list,
    number_pair,
    option,
)
from tailfield.errors import InputError
from tailfield.platform.outcome import Outcome


def predict(
    fit: FitFolder,
    tracking: Tracking,
    sites: Path | None = option(
        "A table with the columns site, x, y or lon, lat, and any covariate of the fit; or a "
        "NetCDF grid.",
        "the fit's own sites",
        metavar="FILE",
    ),
    grid: str | None = option(
        "Columns by rows, over the box around the fit's sites.", "no grid", metavar="NXxNY"
    ),
    land: bool = option("Keep only the cells of --grid that lie on land.", default=False),
    years: str | None = option(
        "Add the levels of these return periods, with intervals, and a page of maps.",
        "no levels",
        metavar="T,...",
    ),
    climate: int | None = option(
        "With a trend: the year whose climate the levels are for.",
        "the record's last",
        metavar="YEAR",
    ),
    per_year: float | None = option("Rows in one year.", "from the dates"),
    reference: list[str] | None = option(
        "Give χ with this site alone. May be repeated.", "all sites", metavar="NAME"
    ),
    output: OutputPath = Path("prediction.nc"),
    force: Force = False,
) -> Outcome:
    """Write χ, return levels, and the warped positions or the regions, at any sites."""
    if grid is not None and sites is not None:
        raise InputError("--grid and --sites both give the sites; leave one of them out.")
    if land and grid is None:
        raise InputError("--land belongs to a grid; add --grid, or leave it out.")
    places = sites if grid is None else (*number_pair(grid, "x", "--grid", "100x100"), land)
    periods = number_list(years, "--years")

    with tracking.tracker() as tracker:
        from tailfield.platform.workflows.predict import Levels, run_predict

        asked = fit, places, reference or (), output, force, Levels(periods, climate, per_year)
        return tracker.conclude(run_predict(*asked, tracker))
