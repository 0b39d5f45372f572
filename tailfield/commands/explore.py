"""`tailfield explore`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tailfield.commands.options import Force, OutputPath
from tailfield.commands.reading import DataPaths, Reading
from tailfield.platform.outcome import Outcome


def explore(
    data: DataPaths,
    reading: Reading,
    output: OutputPath = Path("explore"),
    margins: Annotated[
        str | None, Option(help="gpd, gev or rank.", show_default="gev for block maxima, else gpd")
    ] = None,
    tail_level: Annotated[
        float | None,
        Option(
            help="The quantile level at which a GPD tail starts.",
            show_default="0.95, less for short records",
        ),
    ] = None,
    seasonal: Annotated[
        bool, Option("--seasonal", help="Let the GEV of monthly maxima follow the seasons.")
    ] = False,
    smooth_margins: Annotated[
        bool | None,
        Option(help="Smooth the GEV's parameters over space.", show_default="with --seasonal"),
    ] = None,
    maxima: Annotated[
        bool | None,
        Option(help="Whether the rows are block maxima.", show_default="judged from the times"),
    ] = None,
    force: Force = False,
) -> Outcome:
    """Report what was read, the gaps, the margins and the dependence, before any model."""
    from tailfield.estimators.spec import FitSpec
    from tailfield.platform.workflows import explore as workflow

    spec = FitSpec().replace(
        margins=margins,
        tail_level=tail_level,
        seasonal=seasonal,
        smooth_margins=smooth_margins,
        maxima=maxima,
    )
    return workflow.run_explore(reading.open(data), spec, output, force)
