from pathlib import Path

from tailfield.commands.options import FitFolder, Force, OutputPath, option
from tailfield.platform.outcome import Outcome


def predict(
    fit: FitFolder,
    sites: Path | None = option(
        "A table with the columns site, and x, y or lon, lat.",
        "the fit's own sites",
        metavar="FILE",
    ),
    reference: list[str] | None = option(
        "Give χ with this site alone. May be repeated.", "all sites", metavar="NAME"
    ),
    output: OutputPath = Path("prediction.nc"),
    force: Force = False,
) -> Outcome:
    """Write χ, and the warped positions or the regions, at any sites."""
    from tailfield.platform.workflows.predict import run_predict

    return run_predict(fit, sites, reference or (), output, force)
