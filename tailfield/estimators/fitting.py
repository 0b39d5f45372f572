"""The one way in: `fit(observations, spec) -> Fit`."""

import time
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import cKDTree

from tailfield.data.calendar import months, time_blocks
from tailfield.data.checks import check_for_fitting
from tailfield.data.limits import require_memory
from tailfield.data.observations import Observations
from tailfield.data.sites import Sites
from tailfield.errors import InputError
from tailfield.estimators.defaults import are_maxima, resolve
from tailfield.estimators.margins import fit_margins
from tailfield.estimators.problem import Estimate, Problem, TaskMap, choose_device, serial_map
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.models.margins.base import Margins
from tailfield.models.model import Model
from tailfield.models.plane import Plane
from tailfield.models.processes import PROCESSES
from tailfield.models.scales import from_survival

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
    warnings += estimate.warnings + _doubts(estimate, observations, spec)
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
    plane = observations.sites.planar()
    spreads = np.linalg.svd(plane - plane.mean(axis=0), compute_uv=False)
    enough = len(plane) >= (4 if warp == "linear" else FEWEST_WARPED_SITES)
    return enough and bool(spreads[1] > 1e-3 * spreads[0])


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


def _doubts(estimate: Estimate, data: Observations, spec: FitSpec) -> tuple[str, ...]:
    """Reasons not to take the numbers at face value."""
    doubts = []
    if not estimate.optimum.converged:
        doubts.append(
            f"The fit did not converge in {len(estimate.optimum.curve) - 1} steps; "
            "raise --max-steps, or use a simpler model."
        )
    for name in estimate.optimum.on_bound:
        meaning = "the model may not suit these data"
        if name == "warp weights":
            meaning = "the warp bends somewhere as far as its units allow"
        doubts.append(f"The fit sits on a bound of its {name}: {meaning}.")
    if isinstance(estimate.model.geometry, Plane):
        ratio = estimate.model.parameters["range"] / data.sites.extent()
        if not 1e-4 < ratio < 100 or _all_independent(estimate.model, data.sites):
            doubts.append(
                f"The range is {ratio:.2g} times the domain's size, so these sites barely show it."
            )
    uncensored = spec.method == "pairwise" and not spec.threshold
    if uncensored and spec.margins == "rank" and not are_maxima(spec, data):
        doubts.append(
            "The rows do not look like block maxima; give --threshold to fit their tail alone, "
            "or --maxima if they are."
        )
    if spec.margins == "none":
        doubts += _scale_doubts(data, spec)
    return tuple(doubts)


def _all_independent(model: Model, sites: Sites) -> bool:
    """Whether even nearest neighbours are independent: there the loss is flat in the range."""
    points = sites.cartesian()
    nearest = cKDTree(points).query(points, 2)[1][:, 1]
    gamma = torch.from_numpy(model.geometry.pairs(sites, np.arange(len(sites)), nearest))
    return bool(model.process.theta(gamma).min() > 1.995)


def _scale_doubts(data: Observations, spec: FitSpec) -> list[str]:
    if spec.process == "r-pareto":
        drawn = data.attrs.get("risk", spec.risk)
        # Events of one risk hold all those of a smaller one, and nothing is larger than the sum.
        if spec.threshold or drawn in (spec.risk, "sum"):
            return []
        return [
            f"The events were drawn for the risk {drawn}, not {spec.risk}, which biases the fit."
        ]
    scale = PROCESSES[str(spec.process)].scale
    median, expected = np.nanmedian(data.values), float(from_survival(np.array(0.5), scale))
    if abs(np.log(median / expected)) < max(0.3, 5 / np.sqrt(len(data))):
        return []
    return [
        f"The data's median is {median:.3g}, but {expected:.3g} on the {scale} scale that "
        "--margins none assumes; use --margins gev or rank."
    ]
