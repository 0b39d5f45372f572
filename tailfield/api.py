"""The Python interface. Keywords are the command line's options, with `_` for `-`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from tailfield.cluster.compute import Compute
from tailfield.cluster.resumable import task_map
from tailfield.data.outputs import Output
from tailfield.data.reading.sources import open_observations, read_sites
from tailfield.data.reading.tables.portfolio import read_portfolio
from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.diagnostics import scores
from tailfield.errors import InputError, RunError
from tailfield.estimators import fitting
from tailfield.estimators.networks import estimates
from tailfield.estimators.networks.storage import load_network
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.estimators.storage import load_fit
from tailfield.families.known_models import make_model
from tailfield.feedback import warn
from tailfield.models.model import Model
from tailfield.platform.reports.fit import fit_report, model_name
from tailfield.platform.tracking import Tracker
from tailfield.platform.workflows import predict as predictions
from tailfield.platform.workflows.bootstrap import resample
from tailfield.platform.workflows.fit import fit_identity, record_fit, run_params, store_fit
from tailfield.platform.workflows.risk import check_export
from tailfield.products import attribution
from tailfield.products import risk as risks
from tailfield.products.resampling.bootstrap import Bootstrap
from tailfield.products.resampling.replicates import Resampler
from tailfield.products.risk.climada import HAZARD_FILE, write_hazard
from tailfield.simulators import sampling
from tailfield.simulators.conditional.simulation import ConditionalSimulation, simulate_given

__all__ = [
    "Fit", "FitSpec", "InputError", "Model", "Observations", "RunError", "Sites", "attribute",
    "bootstrap", "estimate", "fit", "load", "model", "open", "predict", "risk", "save", "score",
    "simulate",
]  # fmt: skip


def open(source: Any, **options: Any) -> Observations:
    """Read a path, several paths, or an xarray or pandas object. `notes` say what was set aside."""
    return open_observations(source, **options)


def model(
    process: str,
    sites: Any,
    *,
    range: float,
    smoothness: float | None = None,
    correlation: str | None = None,
    df: float | None = None,
    risk: str | None = None,
    warp: str = "none",
    warp_seed: int = 0,
    delta: float | None = None,
    nugget_value: float | None = None,
    **parameters: float,
) -> Model:
    """A model with known parameters. A warp is drawn from `warp_seed`, and scaled to the sites."""
    family = {"correlation": correlation, "df": df, "risk": risk, "warp": warp}
    family |= {"delta": delta, "nugget_value": nugget_value} | parameters
    return make_model(process, _sites(sites), range, smoothness, warp_seed=warp_seed, **family)  # type: ignore[arg-type]


def simulate(
    model: Model,
    sites: Any,
    n: int,
    seed: int = 0,
    *,
    data_units: bool = False,
    climate: int | None = None,
    given: Any = None,
) -> xr.Dataset:
    """`n` independent fields or events, as `z` by (time, site). With `given` data, `n` draws
    through the values of each of its rows, as `z` by (time, draw, site)."""
    model, sites = sampling.in_climate(model, climate), _sites(sites)
    if given is not None:
        job = ConditionalSimulation(
            model, sites, _observations(given), n, seed, data_units, climate
        )
        found, cautions = simulate_given(job)
        warn(*cautions)
        return found
    if data_units and model.margins is not None:
        warn(*model.margins.extrapolations(sites))
    return sampling.simulate(model, sites, n, seed, data_units).to_xarray()


def fit(
    data: Any,
    spec: FitSpec | None = None,
    *,
    experiment: str | None = None,
    workers: int | None = 1,
    address: str | None = None,
    **options: Any,
) -> Fit:
    """Fit one model, by a spec, by options, or both. With `experiment`, MLflow records it."""
    observations = _observations(data)
    spec = fitting.check(observations, (spec or FitSpec()).replace(**options))
    with Tracker(experiment) as tracker:
        run = tracker.start("fit", model_name(spec), run_params(observations, spec))
        found = fitting.fit(observations, spec, task_map=task_map(Compute(workers, address)))
        if experiment is not None:
            with tempfile.TemporaryDirectory() as folder:
                store_fit(found, Path(folder))
                record_fit(run, found, Path(folder))
    warn(*found.warnings)
    return found


def save(fit: Fit, path: Path | str, *, force: bool = False) -> None:
    """Write the folder that `tailfield fit` would, with its report."""
    with Output(Path(path), "fit", fit_identity(fit.data, fit.spec), force).staged() as folder:
        store_fit(fit, folder)
        fit_report(fit).write(folder)


def load(path: Path | str) -> Fit:
    """Open a saved fit, or the best fit of an analysis."""
    return load_fit(path)


def predict(
    fit: Fit,
    sites: Any = None,
    *,
    reference: Sequence[str] = (),
    years: Sequence[float] | None = None,
    climate: int | None = None,
    per_year: float | None = None,
) -> xr.Dataset:
    """`chi` and `theta` by (site, site2), with each site's warped position or its region.
    `years` adds `level`, `level_low` and `level_high` by (years, site)."""
    wanted = predictions.Levels(years, climate, per_year)
    found, warnings = predictions.predict(
        fit, None if sites is None else _sites(sites), reference, wanted
    )
    warn(*warnings)
    return found


def score(fit: Fit, data: Any, *, seed: int = 0) -> dict[str, float]:
    """Scores on other times or other sites. Lower is better."""
    return scores.score(fit, _observations(data), seed)


def bootstrap(
    fit: Fit,
    replicates: int = 100,
    *,
    site_draws: int | None = None,
    hold_warp: bool = False,
    block: int | str | None = None,
    reference: Sequence[str] = (),
    seed: int = 0,
    workers: int | None = 1,
    address: str | None = None,
) -> Bootstrap:
    """The result has `replicates` and `intervals` (pandas), `chi` (xarray) and `warnings`."""
    blocks = None if block is None else str(block)
    resampler = Resampler(fit, seed, blocks, hold_warp, tuple(reference))
    found = resample(resampler, replicates, site_draws, Compute(workers, address))
    warn(*found.warnings)
    return found


def risk(
    fit: Fit,
    sites: Any = None,
    weights: Sequence[float] | None = None,
    *,
    years: Sequence[float] | None = None,
    at_least: Sequence[int] | None = None,
    per_year: float | None = None,
    n: int | None = None,
    climate: int | None = None,
    export: str | None = None,
    output: Path | str = HAZARD_FILE,
    replicates: int = 0,
    seed: int = 0,
    workers: int | None = 1,
    address: str | None = None,
) -> risks.RiskAssessment:
    """How often at least k sites pass their T-year levels together (`joint`), and the return levels
    of Σ weight · value (`totals`). `replicates` above 0 adds intervals.

    `sites` are gauges' names, a `Sites`, or a table as for `--sites`. `export="climada"` writes the
    new file `output`.
    """
    check_export(export, Path(output))
    sites, weights = _portfolio(fit, sites, weights)
    question = risks.Question.about(fit.data, sites, weights, years, at_least, per_year, n, climate)
    spread = task_map(Compute(workers, address))
    found = risks.assess(fit, question, seed, checked=True, replicates=replicates, task_map=spread)
    if export:
        write_hazard(found.catalogue, found.clustering, fit.data.units, Path(output))
    warn(*found.warnings)
    return found


def attribute(
    fit: Fit,
    sites: Any = None,
    weights: Sequence[float] | None = None,
    *,
    event: Any,
    versus: int,
    per_year: float | None = None,
    n: int | None = None,
    climate: int | None = None,
    replicates: int = 0,
    seed: int = 0,
    workers: int | None = 1,
    address: str | None = None,
) -> attribution.Attribution:
    """How the trend changed the total on the date `event`, from the climate of the year `versus` to
    today's. Sites are as for `risk`. The result has `metrics`, and `intervals` by `replicates`."""
    sites, weights = _portfolio(fit, sites, weights)
    question = risks.Question.about(fit.data, sites, weights, None, None, per_year, n, climate)
    spread = task_map(Compute(workers, address))
    found = attribution.attribute(fit, question, event, versus, seed, replicates, spread)
    warn(*found.warnings)
    return found


def estimate(
    network: Path | str, data: Any, *, margins: str = "none", draws: int = 500, seed: int = 0
) -> xr.Dataset:
    """Posterior draws for each field, from the folder that `tailfield train` wrote."""
    return estimates.estimate(load_network(network), _observations(data), margins, draws, seed)


def _observations(data: Any) -> Observations:
    return data if isinstance(data, Observations) else open_observations(data)


def _sites(sites: Any) -> Sites:
    return sites if isinstance(sites, Sites) else read_sites(sites)


def _portfolio(fit: Fit, sites: Any, weights: Any) -> tuple[Any, Any]:
    if isinstance(sites, str) and (sites in fit.data.sites.names or sites in fit.data.sites.called):
        return [sites], weights
    if not isinstance(sites, str | Path | pd.DataFrame):
        return sites, weights
    if weights is not None:
        raise InputError("A table of sites holds its own weights; put them in its column weight.")
    return read_portfolio(sites, fit.data.sites)
