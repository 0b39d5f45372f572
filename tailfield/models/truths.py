"""Known models to simulate from: all that can be fitted, and some that cannot."""

from dataclasses import replace

from tailfield.data.sites import Sites
from tailfield.errors import InputError
from tailfield.models.model import Model, make_model
from tailfield.models.plane import Plane
from tailfield.models.processes import PROCESSES, BrownResnick, Schlather
from tailfield.models.processes.simulated import SIMULATED
from tailfield.models.warps.radial import RadialWarp


def make_truth(
    process: str,
    sites: Sites,
    range: float,
    smoothness: float | None = None,
    *,
    correlation: str | None = None,
    df: float | None = None,
    risk: str | None = None,
    warp: str = "none",
    warp_seed: int = 0,
) -> Model:
    """`make_model`, with the families of `processes.simulated` and the warp `radial` besides."""
    if process not in PROCESSES | SIMULATED:
        names = ", ".join(PROCESSES | SIMULATED)
        raise InputError(f"There is no process {process!r}; use one of {names}.")
    if warp == "spline":
        raise InputError("A spline comes from data; fit one and use --from, or use --warp radial.")
    family, stand_in = SIMULATED.get(process), process
    if family is not None:
        if df is not None or risk is not None or (correlation and not family.correlated):
            raise InputError(f"{process} takes no such --df, --risk or --correlation; omit it.")
        stand_in = Schlather.name if family.correlated else BrownResnick.name
        correlation = correlation or ("matern" if family.correlated else None)
    model = make_model(
        stand_in,
        sites,
        range,
        smoothness,
        correlation=correlation,
        df=df,
        risk=risk,
        warp="none" if warp == RadialWarp.kind else warp,
        warp_seed=warp_seed,
    )
    if warp == RadialWarp.kind:
        assert isinstance(model.geometry, Plane)
        plane = Plane.on(sites, model.geometry.variogram, RadialWarp.around(sites.planar()))
        model = replace(model, geometry=plane)
    return model if family is None else replace(model, process=family())
