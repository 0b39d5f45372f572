from pathlib import Path
from typing import Annotated

from typer import Option

from tailfield.commands.options import FitFolder, Force, OutputPath
from tailfield.platform.outcome import Outcome


def predict(
    fit: FitFolder,
    sites: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table with the columns site, and x, y or lon, lat.",
            show_default="the fit's own sites",
        ),
    ] = None,
    reference: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Give χ with this site alone. May be repeated.",
            show_default="all sites",
        ),
    ] = None,
    output: OutputPath = Path("prediction.nc"),
    force: Force = False,
) -> Outcome:
    """Write χ, and the warped positions or the regions, at any sites."""
    from tailfield.platform.workflows.predict import run_predict

    return run_predict(fit, sites, reference or (), output, force)
