"""`tailfield prepare`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from tailfield.commands.options import Force, OutputPath, option
from tailfield.commands.reading import DataPaths, Reading

if TYPE_CHECKING:
    from tailfield.platform.outcome import Outcome

_BLOCKS = "year, water-year, season, month, a length such as 6h or 5d, a number of rows, or a label"


def prepare(
    data: DataPaths,
    reading: Reading,
    output: OutputPath = Path("prepared.nc"),
    season: str | None = option(
        "Keep these months: DJF, Nov-Mar or 6,7,8. December stays with the next January.",
        "all",
        metavar="MONTHS",
    ),
    total: str | None = option(
        f"Add up over each block: {_BLOCKS}.", "no sums", flags="--sum", metavar="BLOCK"
    ),
    mean: str | None = option(
        "Average over each block, as for --sum.", "no means", metavar="BLOCK"
    ),
    rolling: bool = option(
        "Take --sum or --mean over the length up to every row.", flags="--rolling", default=False
    ),
    negate: bool = option("Change the sign, to study minima as maxima.", default=False),
    maxima: str | None = option(
        f"Take each block's maximum: {_BLOCKS}.", "no maxima", metavar="BLOCK"
    ),
    year_start: int | None = option(
        "The month in which a year begins, from 1 to 12.",
        "1, or 10 for a water year",
        min=1,
        max=12,
        metavar="MONTH",
    ),
    max_missing: float = option(
        "The share of a block that a maximum or mean may lack. A sum allows no gap.",
        default=0.1,
        metavar="SHARE",
    ),
    thin: int | None = option("Keep one row in N.", "every row", min=1, metavar="N"),
    decluster: int | None = option(
        "Keep the peaks of the spatial mean, over N time steps apart.",
        "every row",
        min=1,
        metavar="N",
    ),
    force: Force = False,
) -> "Outcome":
    """Cut boxes and seasons, and take sums, means or block maxima; write NetCDF."""
    from tailfield.data.preparing.recipe import Recipe
    from tailfield.platform.workflows.prepare import run_prepare

    recipe = Recipe(
        season, total, mean, rolling, negate, maxima, year_start, max_missing, thin, decluster
    )
    return run_prepare(data, asdict(reading), recipe, output, force)
