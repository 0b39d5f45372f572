"""The one way in: `fit(observations, spec) -> Fit`."""

import time
from dataclasses import replace

import numpy as np

from tailfield.data.memory.limits import require_memory
from tailfield.data.records.calendar import months, time_blocks
from tailfield.data.records.observations import Observations
from tailfield.data.records.usable_sites import check_for_fitting
from tailfield.data.space.sites import on_a_line
from tailfield.errors import InputError
from tailfield.estimators.defaults import resolve
from tailfield.estimators.fit_warnings import doubts_about
from tailfield.estimators.margins import fit_margins
from tailfield.estimators.problem import Estimate, Problem, TaskMap, choose_device, serial_map
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins.base import Margins
from tailfield.models.model import Model
from tailfield.models.processes import PROCESSES

FEWEST_WARPED_SITES = 10


def fit(
    observations: Observations,
    spec: FitSpec,
    *,
    start: Model | None = None,
    hold_geometry: bool = False,
    with_errors: bool = True,
    task_map: TaskMap = serial_map,
) -> Fit:
    """Fit the margins, then the dependence. The keywords are those of `Problem`."""
    began = time.perf_counter()
    spec = check(observations, spec, resampled=start is not None)
    margins, warnings = margins_for(observations, spec)
    values = standardise(observations, margins, PROCESSES[str(spec.process)].scale)
    blocks = time_blocks(observations, spec.block) if with_errors or start is None else None
    problem = Problem(
        values, observations.sites, spec, start, hold_geometry, blocks, with_errors, task_map
    )
    estimate = estimate_dependence(problem)
    model = replace(estimate.model, margins=margins)
    for module in (model.process, model.geometry):
        module.cpu()
    warnings += estimate.warnings + doubts_about(estimate, observations, spec)
    found = estimate.optimum, estimate.metrics, estimate.intervals, estimate.tables
    return Fit(spec, model, observations, *found, warnings, time.perf_counter() - began)


def check(observations: Observations, spec: FitSpec, resampled: bool = False) -> FitSpec:
    """Refuse what cannot be fitted, before any long work. Returns the spec with its defaults."""
    spec, count = resolve(spec, observations), len(observations.sites)
    choose_device(spec.device)
    way_out = "use --method gsm --vecchia 10, or --method wls --pairs 200000"
    require_memory(dense_bytes(spec, count), f"--method {spec.method} on {count:,} sites", way_out)
    if not resampled:
        check_for_fitting(observations)
        time_blocks(observations, spec.block)
    if (site := spec.risk_site) is not None:
        observations.sites.index([site])
    if spec.warp != "none" and not can_warp(observations, spec.warp):
        raise InputError(
            f"--warp {spec.warp} needs at least {FEWEST_WARPED_SITES} sites (4 for linear) that "
            "are not on one line; use --warp none."
        )
    return spec


def dense_bytes(spec: FitSpec, sites: int) -> int:
    """What an r-Pareto loss on all pairs holds at once."""
    if spec.process != "r-pareto" or spec.vecchia or spec.pairs or spec.max_distance:
        return 0
    return (3 if spec.method == "wls" else 96) * sites**2


def can_warp(observations: Observations, warp: str) -> bool:
    enough = len(observations.sites) >= (4 if warp == "linear" else FEWEST_WARPED_SITES)
    return enough and not on_a_line(observations.sites.planar())


def margins_for(data: Observations, spec: FitSpec) -> tuple[Margins | None, tuple[str, ...]]:
    if spec.margins == "none":
        return None, ()
    return fit_margins(
        data,
        str(spec.margins),
        tail_level=spec.tail_level,
        seasonal=spec.seasonal,
        smooth=spec.seasonal if spec.smooth_margins is None else spec.smooth_margins,
    )


def standardise(observations: Observations, margins: Margins | None, scale: str) -> np.ndarray:
    """The values on a process's own scale. With no margins they must be there already."""
    if margins is not None:
        calendar = months(observations) if margins.seasonal else None
        return margins.standardise(observations.values, scale, calendar)
    if (observations.values <= 0).any():
        raise InputError(
            f"--margins none needs positive values on the {scale} scale, but the data go down to "
            f"{np.nanmin(observations.values):g}; use --margins gpd, gev or rank."
        )
    return observations.values


def estimate_dependence(problem: Problem) -> Estimate:
    """A spline is fitted first, by its own objective, and then held (Richards and Wadsworth)."""
    if problem.spec.warp != "spline" or problem.hold_geometry:
        return _estimate(problem)
    from tailfield.estimators.spline import deform

    plane = deform(problem)
    then = _estimate(replace(problem, start=plane.model, hold_geometry=True))
    converged = plane.optimum.converged and then.optimum.converged
    return replace(
        then,
        optimum=replace(then.optimum, converged=converged),
        metrics=plane.metrics | then.metrics,
        tables=plane.tables | then.tables,
        warnings=plane.warnings + then.warnings,
    )


def _estimate(problem: Problem) -> Estimate:
    """Each estimator is imported when it is needed, which keeps a small fit's start short."""
    if problem.spec.regional:
        from tailfield.estimators.regions import fit_regions

        return fit_regions(problem)
    if problem.spec.method == "pairwise":
        from tailfield.estimators.pairwise import fit_pairwise

        return fit_pairwise(problem)
    from tailfield.estimators.pareto import fit_pareto

    return fit_pareto(problem)
