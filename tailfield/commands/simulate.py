from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tailfield.commands.options import (
    Force,
    OutputPath,
    Parallel,
    Seed,
    Tracking,
    number_pair,
    option,
)
from tailfield.commands.reading import Reading
from tailfield.errors import InputError
from tailfield.feedback import one_of
from tailfield.platform.outcome import Outcome
from tailfield.registries import FAMILIES, SIMULATED

_known = partial(option, panel="A known model")


@dataclass(frozen=True)
class Truth:
    process: str | None = _known(
        f"{one_of(FAMILIES)}; or {one_of(SIMULATED)}, which cannot be fitted.", "r-pareto"
    )
    range: float | None = _known(
        "In map units, or km for longitude and latitude.", "a fifth of the domain's side"
    )
    smoothness: float | None = _known(
        "Above 0 and at most 2 (20 for matern and cauchy).", "1, and 2 for smith"
    )
    correlation: str | None = _known(
        "powexp, matern or cauchy, for schlather and extremal-t.", "powexp"
    )
    df: float | None = _known("Degrees of freedom of extremal-t.", "4")
    delta: float | None = _known("The weight of a scale mixture's shared part, below 1.", "0.3")
    nugget_value: float | None = _known("What γ gains between distinct sites.", "0", metavar="G")
    risk: str | None = _known("sum, max, site:NAME or sum:BETA, for r-pareto.", "sum")
    warp: str | None = _known(
        "none, linear, radial, arch1 to arch4, the stronger paper-arch1 to paper-arch4, "
        "or units such as aw,rbf1,mobius.",
        "none",
    )
    warp_seed: int | None = _known("Seed of the warp's weights; --seed leaves them alone.", "0")


@dataclass(frozen=True)
class GivenReading(Reading):
    """--sites gives the sites to draw at, so those of the given data need another option."""

    sites: Annotated[
        Path | None,
        Option(
            "--given-sites",
            help="A table that places the stations of --given.",
            metavar="FILE",
            show_default="the data's own, else the model's",
            rich_help_panel="Reading",
        ),
    ] = None


def simulate(
    truth: Truth,
    reading: GivenReading,
    parallel: Parallel,
    tracking: Tracking,
    fit: Path | None = option(
        "Simulate this fitted model.", "a known model", flags="--from", metavar="FIT"
    ),
    data_units: bool = option(
        "With --from: pass the values through the fit's margins.", default=False
    ),
    climate: int | None = option(
        "With --data-units and a trend: the year whose climate to draw.",
        "the record's last",
        metavar="YEAR",
    ),
    grid: str | None = option("Columns by rows, in cells.", "the fit's sites", metavar="NXxNY"),
    extent: str | None = option(
        "Coordinates of the grid's first and last cell on its longer side, in map units.",
        "0,1; for a fit in longitude and latitude, the box around its sites",
        metavar="LOW,HIGH",
    ),
    land: bool = option("Keep only the cells of --grid that lie on land.", default=False),
    table: Path | None = option(
        "A table with the columns site, and x, y or lon, lat.",
        "the fit's sites",
        "--sites",
        metavar="FILE",
    ),
    given: list[Path] | None = option(
        "Draw -n fields through the values of each row of these data. May be repeated.",
        "none",
        metavar="DATA",
    ),
    n: int = option("How many fields or events.", flags="-n", default=100, min=1),
    output: OutputPath = Path("simulation.nc"),
    seed: Seed = 0,
    force: Force = False,
) -> Outcome:
    """Draw independent fields or events into a NetCDF file, or a Zarr store named *.zarr."""
    known = {name: value for name, value in vars(truth).items() if value is not None}
    _check(known, fit is not None, data_units, grid, extent, table)
    if not given and reading != GivenReading():
        raise InputError("The options for reading belong to --given; add it, or leave them out.")
    if climate is not None and not data_units:
        raise InputError("--climate moves the margins; add --data-units, or leave it out.")
    if land and (grid is None or extent is not None):
        raise InputError("--land belongs to a --grid over a fit, with no --extent; leave it out.")
    cells = None if grid is None else number_pair(grid, "x", "--grid", "30x30")
    ends = number_pair(extent or "0,1", ",", "--extent", "0,30")

    def read(stations: Any) -> Any:
        return replace(reading, sites=reading.sites or stations).open(given or [])

    with tracking.tracker() as tracker:
        from tailfield.data.reading.sources import read_sites
        from tailfield.data.space.sites import Sites
        from tailfield.platform.workflows.simulate import PlainGrid, Settings, Where, run_simulate
        from tailfield.platform.workflows.simulate_given import run_simulate_given

        places: Where = read_sites(table) if table else None
        if cells:
            places = Sites.on_grid(*cells, ends) if extent else PlainGrid(*cells, land)
        settings = Settings(n, seed, data_units, climate, output, force, parallel.compute())
        if given:
            return tracker.conclude(
                run_simulate_given(fit or known, places, read, settings, tracker)
            )
        return tracker.conclude(run_simulate(fit or known, places, settings, tracker))


def _check(
    known: dict[str, Any],
    fitted: bool,
    data_units: bool,
    grid: str | None,
    extent: str | None,
    sites: Path | None,
) -> None:
    if fitted and known:
        option = next(iter(known)).replace("_", "-")
        raise InputError(f"--from gives the whole model; leave --{option} out.")
    if data_units and not fitted:
        raise InputError("--data-units needs a fit's margins; add --from FIT, or leave it out.")
    if grid is not None and sites is not None:
        raise InputError("--grid and --sites both give the sites; leave one of them out.")
    if grid is None and sites is None and not fitted:
        raise InputError("There are no sites to simulate at; add --grid 30x30 or --sites FILE.")
    if extent is not None and grid is None:
        raise InputError("--extent belongs to a grid; add --grid, or leave it out.")
    if "warp_seed" in known and known.get("warp", "none") in ("none", "radial"):
        raise InputError("--warp-seed draws a warp's weights; add --warp arch3, or leave it out.")
