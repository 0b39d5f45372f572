"""`tailfield prepare`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tailfield.commands.options import Force, OutputPath
from tailfield.commands.reading import DataPaths, Reading

if TYPE_CHECKING:
    from tailfield.platform.outcome import Outcome

_BLOCKS = "year, water-year, season, month, a length such as 6h or 5d, a number of rows, or a label"


def prepare(
    data: DataPaths,
    reading: Reading,
    output: OutputPath = Path("prepared.nc"),
    season: Annotated[
        str | None,
        Option(
            metavar="MONTHS",
            help="Keep these months: DJF, Nov-Mar or 6,7,8. December stays with the next January.",
            show_default="all",
        ),
    ] = None,
    total: Annotated[
        str | None,
        Option(
            "--sum",
            metavar="BLOCK",
            help=f"Add up over each block: {_BLOCKS}.",
            show_default="no sums",
        ),
    ] = None,
    mean: Annotated[
        str | None,
        Option(
            metavar="BLOCK", help="Average over each block, as for --sum.", show_default="no means"
        ),
    ] = None,
    rolling: Annotated[
        bool, Option("--rolling", help="Take --sum or --mean over the length up to every row.")
    ] = False,
    negate: Annotated[
        bool, Option("--negate", help="Change the sign, to study minima as maxima.")
    ] = False,
    maxima: Annotated[
        str | None,
        Option(
            metavar="BLOCK", help=f"Take each block's maximum: {_BLOCKS}.", show_default="no maxima"
        ),
    ] = None,
    year_start: Annotated[
        int | None,
        Option(
            min=1,
            max=12,
            metavar="MONTH",
            help="The month in which a year begins, from 1 to 12.",
            show_default="1, or 10 for a water year",
        ),
    ] = None,
    max_missing: Annotated[
        float,
        Option(
            metavar="SHARE",
            help="The share of a block that a maximum or mean may lack. A sum allows no gap.",
        ),
    ] = 0.1,
    thin: Annotated[
        int | None, Option(min=1, metavar="N", help="Keep one row in N.", show_default="every row")
    ] = None,
    decluster: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="Keep the peaks of the spatial mean, over N time steps apart.",
            show_default="every row",
        ),
    ] = None,
    force: Force = False,
) -> "Outcome":
    """Cut boxes and seasons, and take sums, means or block maxima; write NetCDF."""
    from tailfield.data.preparing.recipe import Recipe
    from tailfield.platform.workflows.prepare import run_prepare

    recipe = Recipe(
        season, total, mean, rolling, negate, maxima, year_start, max_missing, thin, decluster
    )
    return run_prepare(data, asdict(reading), recipe, output, force)
