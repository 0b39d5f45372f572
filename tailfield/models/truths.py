"""Known models to simulate from: all that can be fitted, and some that cannot."""

from dataclasses import replace

import numpy as np

from tailfield.data.limits import MAX_SITES, require_at_most
from tailfield.data.sites import Sites
from tailfield.errors import InputError
from tailfield.models.model import Model, make_model
from tailfield.models.plane import Plane
from tailfield.models.processes import PROCESSES, BrownResnick, Schlather
from tailfield.models.processes.simulated import SIMULATED
from tailfield.models.warps.radial import RadialWarp


def grid_sites(cells: tuple[float, float], extent: tuple[float, float]) -> Sites:
    """`Sites.on_grid`, for numbers that a user gave."""
    if any(count < 1 or count % 1 for count in cells):
        raise InputError("A grid needs whole numbers of columns and rows; give 1 or more of each.")
    size, (low, high) = cells[0] * cells[1], extent
    require_at_most(size, MAX_SITES, "sites", "use a smaller grid")
    if not 1e-9 * max(abs(low), abs(high), 1e-90) < high - low < 1e100:
        raise InputError(f"The extent must rise, as 0,30 does, not run from {low:g} to {high:g}.")
    return Sites.on_grid(int(cells[0]), int(cells[1]), extent)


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
    if warp_seed < 0:
        raise InputError(f"The warp's seed cannot be {warp_seed}; give 0 or more.")
    if warp not in ("none", RadialWarp.kind) and not np.ptp(sites.planar(), axis=0).all():
        raise InputError(f"The warp {warp} needs sites that spread over both axes; use none.")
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
