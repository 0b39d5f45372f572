"""Known models to simulate from: all that can be fitted, and some that cannot."""

import numpy as np
from numpy.typing import ArrayLike

from tailfield.data.space.sites import Sites
from tailfield.errors import InputError
from tailfield.models.model import Model, make_variogram
from tailfield.models.plane import Plane
from tailfield.models.processes import PROCESSES, BrownResnick, ExtremalT, RPareto, Schlather, Smith
from tailfield.models.processes.simulated import SIMULATED
from tailfield.models.regions import Regions
from tailfield.models.risks import EventRule, Risk
from tailfield.models.variograms import Variogram
from tailfield.models.warps.base import Warp
from tailfield.models.warps.deep import DeepWarp, unit_names
from tailfield.models.warps.radial import RadialWarp

_LAYOUTS = ("squares", "triangles")


def make_model(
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
    """A model with known parameters. A warp's weights are drawn from `warp_seed`."""
    families = PROCESSES | SIMULATED
    if process not in families:
        raise InputError(f"There is no process {process!r}; use one of {', '.join(families)}.")
    if process == Smith.name and smoothness not in (None, 2):
        raise InputError("smith has smoothness 2; use brown-resnick for any other.")
    if df is not None and process != ExtremalT.name:
        raise InputError(f"{process} has no degrees of freedom; use --df with extremal-t.")
    if risk is not None and process != RPareto.name:
        raise InputError(f"{process} has no risk functional; use --risk with r-pareto.")
    variogram = _variogram(process, correlation, range, 1 if smoothness is None else smoothness)
    family = families[process](**({} if df is None else {"df": df}))
    events = EventRule(Risk.parse(risk or "sum")) if process == RPareto.name else None
    return Model(family, Plane.on(sites, variogram, _warp(warp, sites, warp_seed)), events=events)


def _variogram(process: str, correlation: str | None, range: float, smoothness: float) -> Variogram:
    """A family that cannot be fitted takes that of one which can."""
    if process not in SIMULATED:
        return make_variogram(process, correlation, range, smoothness)
    if SIMULATED[process].correlated:
        return make_variogram(Schlather.name, correlation or "matern", range, smoothness)
    if correlation is not None:
        raise InputError(f"{process} has no correlation; leave --correlation out.")
    return make_variogram(BrownResnick.name, None, range, smoothness)


def _warp(name: str, sites: Sites, seed: int) -> Warp | None:
    if seed < 0:
        raise InputError(f"The warp's seed cannot be {seed}; give 0 or more.")
    if name == "none":
        return None
    if name == RadialWarp.kind:
        return RadialWarp.around(sites.planar())
    if name == "spline":
        raise InputError("A spline comes from data; fit one and use --from, or use --warp radial.")
    if not np.ptp(sites.planar(), axis=0).all():
        raise InputError(f"The warp {name} needs sites that spread over both axes; use none.")
    warp = DeepWarp(unit_names(name))
    warp.randomise(seed)
    return warp


def four_region_model(
    sites: Sites,
    sill: ArrayLike,
    range: ArrayLike,
    layout: str = "squares",
    process: str = "brown-resnick",
) -> Model:
    """A known model on four squares or four triangles of the sites' box (Shao et al., §4.1).

    Regions 1 and 4 lie opposite each other, as do 2 and 3. Case C1 has sill (0.5, 2, 2, 8) and
    range 0.2; case C2 has sill 2 and range (0.05, 0.2, 0.2, 0.8).
    """
    if layout not in _LAYOUTS:
        raise InputError(f"There is no layout {layout!r}; use {' or '.join(_LAYOUTS)}.")
    if process not in ("brown-resnick", "inverted-brown-resnick"):
        raise InputError(f"{process} has no regions; use brown-resnick or its inverted form.")
    points = sites.planar()
    x, y = ((points - points.min(axis=0)) / np.ptp(points, axis=0).clip(1e-300) - 0.5).T
    # The slight extra turn shares the sites on the borders equally among the regions.
    angle = np.arctan2(y, x) + (np.pi / 4 if layout == "triangles" else 0) + 1e-9
    labels = np.array([3, 2, 0, 1])[np.floor(angle / (np.pi / 2)).astype(int) % 4]
    if len(np.unique(labels)) < 4:
        raise InputError(f"One of the four {layout} holds no site; give sites that fill a box.")
    return Model(PROCESSES[process](), Regions.on(sites, labels, sill, range))
