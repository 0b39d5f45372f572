from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tailfield.commands.numbers import number_pair
from tailfield.commands.options import Force, OutputPath, Parallel, Seed
from tailfield.errors import InputError
from tailfield.platform.outcome import Outcome


def _model_option(help: str, default: str | bool = False) -> Any:
    return Option(help=help, show_default=default, rich_help_panel="A known model")


@dataclass(frozen=True)
class Truth:
    process: Annotated[
        str | None,
        _model_option(
            "r-pareto, brown-resnick, inverted-brown-resnick, schlather, smith or extremal-t; "
            "or max-mixture, inverted-max-mixture, gaussian-mixture or gaussian-copula, which "
            "cannot be fitted.",
            "r-pareto",
        ),
    ] = None
    range: Annotated[
        float | None,
        _model_option(
            "In map units, or km for longitude and latitude.", "a fifth of the domain's side"
        ),
    ] = None
    smoothness: Annotated[
        float | None,
        _model_option("Above 0 and at most 2 (20 for matern and cauchy).", "1, and 2 for smith"),
    ] = None
    correlation: Annotated[
        str | None,
        _model_option("powexp, matern or cauchy, for schlather and extremal-t.", "powexp"),
    ] = None
    df: Annotated[float | None, _model_option("Degrees of freedom of extremal-t.", "4")] = None
    risk: Annotated[
        str | None, _model_option("sum, max, site:NAME or sum:BETA, for r-pareto.", "sum")
    ] = None
    warp: Annotated[
        str | None,
        _model_option(
            "none, linear, radial, arch1 to arch4, or units such as aw,rbf1,mobius.", "none"
        ),
    ] = None
    warp_seed: Annotated[
        int | None, _model_option("Seed of the warp's weights; --seed leaves them alone.", "0")
    ] = None


def simulate(
    truth: Truth,
    parallel: Parallel,
    fit: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="FIT",
            help="Simulate this fitted model.",
            show_default="a known model",
        ),
    ] = None,
    data_units: Annotated[
        bool,
        Option("--data-units", help="With --from: pass the values through the fit's margins."),
    ] = False,
    grid: Annotated[
        str | None,
        Option(metavar="NXxNY", help="Columns by rows, in cells.", show_default="the fit's sites"),
    ] = None,
    extent: Annotated[
        str | None,
        Option(
            metavar="LOW,HIGH",
            help="Coordinates of the grid's first and last cell on its longer side, in map units.",
            show_default="0,1",
        ),
    ] = None,
    sites: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table with the columns site, and x, y or lon, lat.",
            show_default="the fit's sites",
        ),
    ] = None,
    n: Annotated[int, Option("-n", min=1, help="How many fields or events.")] = 100,
    output: OutputPath = Path("simulation.nc"),
    seed: Seed = 0,
    force: Force = False,
    no_track: Annotated[
        bool, Option("--no-track", help="Simulations are never tracked.", hidden=True)
    ] = False,
) -> Outcome:
    """Draw independent fields or events into a NetCDF file, or a Zarr store named *.zarr."""
    given = {name: value for name, value in vars(truth).items() if value is not None}
    _check(given, fit is not None, data_units, grid, extent, sites)
    cells = None if grid is None else number_pair(grid, "x", "--grid", "30x30")
    ends = number_pair(extent or "0,1", ",", "--extent", "0,30")

    from tailfield.data.reading.sources import read_sites
    from tailfield.data.space.sites import Sites
    from tailfield.platform.workflows.simulate import run_simulate

    places = Sites.on_grid(*cells, ends) if cells else None if sites is None else read_sites(sites)
    return run_simulate(
        fit or given, places, n, seed, data_units, output, force, parallel.compute()
    )


def _check(
    given: dict[str, Any],
    fitted: bool,
    data_units: bool,
    grid: str | None,
    extent: str | None,
    sites: Path | None,
) -> None:
    if fitted and given:
        option = next(iter(given)).replace("_", "-")
        raise InputError(f"--from gives the whole model; leave --{option} out.")
    if data_units and not fitted:
        raise InputError("--data-units needs a fit's margins; add --from FIT, or leave it out.")
    if grid is not None and sites is not None:
        raise InputError("--grid and --sites both give the sites; leave one of them out.")
    if grid is None and sites is None and not fitted:
        raise InputError("There are no sites to simulate at; add --grid 30x30 or --sites FILE.")
    if extent is not None and grid is None:
        raise InputError("--extent belongs to a grid; add --grid, or leave it out.")
    if "warp_seed" in given and given.get("warp", "none") in ("none", "radial"):
        raise InputError("--warp-seed draws a warp's weights; add --warp arch3, or leave it out.")
