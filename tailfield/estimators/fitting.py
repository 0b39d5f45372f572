"""The one way in: `fit(observations, spec) -> Fit`."""

import time
from dataclasses import replace

from tailfield.data.memory.limits import require_memory
from tailfield.data.records.calendar import time_blocks
from tailfield.data.records.observations import Observations
from tailfield.data.records.usable_sites import check_for_fitting
from tailfield.data.space.sites import on_a_line
from tailfield.errors import InputError
from tailfield.estimators.defaults import resolve
from tailfield.estimators.fit_warnings import doubts_about
from tailfield.estimators.margins import margin_metrics, margins_for
from tailfield.estimators.margins.choice import trend_warning
from tailfield.estimators.on_device import repeatable
from tailfield.estimators.problem import Estimate, Problem, TaskMap, choose_device, serial_map
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins import standardise
from tailfield.models.model import Model
from tailfield.models.scales import from_survival, to_survival

FEWEST_WARPED_SITES = 10


def fit(
    observations: Observations,
    spec: FitSpec,
    *,
    start: Model | None = None,
    hold_geometry: bool = False,
    with_errors: bool = True,
    task_map: TaskMap = serial_map,
    margins_of: Fit | None = None,
) -> Fit:
    """Fit the margins, then the dependence. The keywords are those of `Problem`.

    `margins_of` is a fit to the same data with the same margins, which are then not fitted again.
    """
    began = time.perf_counter()
    spec = check(observations, spec, resampled=start is not None)
    margins = margins_for(observations, spec) if margins_of is None else margins_of.model.margins
    if margins_of is not None and margins_of.model.process.scale == spec.family.scale:
        values = margins_of.standardised
    elif margins_of is not None and margins is not None:
        survival = to_survival(margins_of.standardised, margins_of.model.process.scale)
        values = from_survival(survival, spec.family.scale)
    else:
        values = standardise(observations, margins, spec.family.scale)
    blocks = time_blocks(observations, spec.block) if with_errors or start is None else None
    problem = Problem(
        values, observations.sites, spec, start, hold_geometry, blocks, with_errors, task_map
    )
    with repeatable(problem.device):
        estimate = estimate_dependence(problem)
    model = replace(estimate.model, margins=margins)
    for module in (model.process, model.geometry):
        module.cpu()
    warnings = () if margins is None else margins.cautions(observations.values)
    if start is None and with_errors:
        warnings += trend_warning(observations, spec)
    warnings += estimate.warnings + doubts_about(estimate, observations, spec)
    found = (
        estimate.optimum,
        estimate.metrics | margin_metrics(margins),
        estimate.intervals,
        estimate.tables,
    )
    result = Fit(spec, model, observations, *found, warnings, time.perf_counter() - began)
    vars(result)["standardised"] = values  # Fills the cached property.
    return result


def check(observations: Observations, spec: FitSpec, resampled: bool = False) -> FitSpec:
    """Refuse what cannot be fitted, before any long work. Returns the spec with its defaults."""
    spec, count = resolve(spec, observations), len(observations.sites)
    way_out = "use --method gsm --vecchia 10, or --method wls --pairs 200000"
    require_memory(
        spec.estimator.memory(spec, count), f"--method {spec.method} on {count:,} sites", way_out
    )
    if not resampled:
        choose_device(spec.device)  # Replicates may run on nodes with other devices.
        check_for_fitting(observations, bool(spec.nugget))
        time_blocks(observations, spec.block)
    for name in spec.site_covariate or ():
        observations.sites.covariate(name)
    if (site := spec.risk_site) is not None:
        observations.sites.index([site])
    if spec.warp != "none" and not can_warp(observations, spec.warp):
        raise InputError(
            f"--warp {spec.warp} needs at least {FEWEST_WARPED_SITES} sites (4 for linear) that "
            "are not on one line; use --warp none."
        )
    return spec


def can_warp(observations: Observations, warp: str) -> bool:
    enough = len(observations.sites) >= (4 if warp == "linear" else FEWEST_WARPED_SITES)
    return enough and not on_a_line(observations.sites.planar())


def estimate_dependence(problem: Problem) -> Estimate:
    """A spline is fitted first, by its own objective, and then held (Richards and Wadsworth)."""
    if problem.spec.warp != "spline" or problem.hold_geometry:
        return problem.spec.estimator.fit(problem)
    from tailfield.estimators.spline.fitting import deform

    plane = deform(problem)
    then = problem.spec.estimator.fit(replace(problem, start=plane.model, hold_geometry=True))
    converged = plane.optimum.converged and then.optimum.converged
    return replace(
        then,
        optimum=replace(then.optimum, converged=converged),
        metrics=plane.metrics | then.metrics,
        tables=plane.tables | then.tables,
        warnings=plane.warnings + then.warnings,
    )
