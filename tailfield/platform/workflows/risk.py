"""`risk`: a fit's risk figures with their intervals, saved and recorded."""

from pathlib import Path

import numpy as np

from tailfield.cluster.compute import Compute
from tailfield.cluster.resumable import task_map
from tailfield.data.outputs import Output
from tailfield.data.records.conventions import conforming
from tailfield.diagnostics.tail_dependence import (
    overstated_dependence,
)
from tailfield.errors import InputError
from tailfield.estimators import fitting
from tailfield.estimators.result import Fit
from tailfield.estimators.spec import FitSpec
from tailfield.feedback import quiet, say, warn
from tailfield.models.model import Model
from tailfield.platform.outcome import Outcome
from tailfield.platform.reports.fit import model_name
from tailfield.platform.reports.page import REPORT_FILE
from tailfield.platform.reports.risk import risk_report
from tailfield.platform.tracking import Tracker
from tailfield.platform.workflows.bootstrap import replicate_models
from tailfield.platform.workflows.fit import fit_identity, run_params
from tailfield.products.risk import Question, RiskAssessment, assess

EVENTS_FILE = "events.nc"
_GEOMETRY_OPTIONS = (
    "warp", "ridge", "spline_objective", "anchors", "regions", "region_labels", "partition",
    "penalty", "folds", "merge", "move_borders",
)  # fmt: skip


def run_risk(
    fit: Fit,
    question: Question,
    count: int,
    seed: int,
    path: Path,
    force: bool,
    compute: Compute,
    tracker: Tracker,
) -> Outcome:
    if count == 1:
        raise InputError("An interval needs at least two replicates; raise -B, or give -B 0.")
    asked = {
        "years": question.years.tolist(),
        "at_least": question.at_least.tolist(),
        "per_year": question.per_year,
        "risk_seed": seed,
    }
    portfolio = {"index": question.index.tolist(), "weights": question.weights.tolist()}
    output = Output(path, "risk", fit_identity(fit.data, fit.spec) | asked | portfolio, force)
    sizes = {"chosen_sites": len(question.index), "events": question.n, "B": count}
    run = tracker.start(
        "risk", model_name(fit.spec), run_params(fit.data, fit.spec) | asked | sizes
    )
    say(
        f"Simulating {question.n:,} events at {len(question.index):,} sites, with "
        f"--per-year {question.per_year:.4g} and {count} bootstrap replicates."
    )
    replicates = replicate_models(fit, count, seed, compute) if count else []
    found = assess(fit, question, seed, replicates, _stationary(fit), task_map(compute))
    warnings = [*fit.warnings, *overstated_dependence(fit), *found.warnings]
    if len(replicates) < count:
        warnings.append(f"{count - len(replicates)} of {count} replicates failed and are left out.")
    report = risk_report(fit, question, found, warnings)
    with output.staged() as folder:
        report.write(folder)
        _store_tables(found, folder)
        run.artifacts(folder)  # Before the event set, which is large and follows from the seed.
        events = conforming(found.events, "An event set from Tailfield", fit.data.attrs)
        events.to_netcdf(folder / EVENTS_FILE, engine="netcdf4")
    metrics, intervals = _figures(found)
    run.metrics(metrics)
    warn(*warnings)
    return Outcome(
        [*report.findings, f"Report: {path / REPORT_FILE}"],
        parameters=fit.parameters,
        converged=fit.converged,
        metrics=metrics,
        intervals=intervals,
        run_id=run.id,
        output=path,
        warnings=tuple(warnings),
        extra={
            "per_year": question.per_year,
            "joint": found.joint.to_dict("records"),
            "totals": found.totals.to_dict("records"),
        },
    )


def _store_tables(found: RiskAssessment, folder: Path) -> None:
    found.joint.to_parquet(folder / "joint.parquet", index=False)
    found.totals.to_parquet(folder / "totals.parquet", index=False)
    levels = found.site_levels.stack(future_stack=True).reset_index(name="level")
    levels.to_parquet(folder / "site_levels.parquet", index=False)


def _stationary(fit: Fit) -> Model | None:
    """The same fit with no warp or regions, unless that is the fit itself."""
    if fit.spec.warp == "none" and not fit.spec.regional:
        return None
    options = {k: v for k, v in fit.spec.options().items() if k not in _GEOMETRY_OPTIONS}
    with quiet():
        return fitting.fit(fit.data, FitSpec(**options), with_errors=False, margins_of=fit).model


def _figures(found: RiskAssessment) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Each known figure and its interval, by names such as rate_k2_10y and total_100y."""
    rows = {
        f"rate_k{row['at_least']}_{row['years']:g}y": (row["rate"], row)
        for row in found.joint.to_dict("records")
    }
    rows |= {
        f"total_{row['years']:g}y": (row["level"], row) for row in found.totals.to_dict("records")
    }
    known = {name: pair for name, pair in rows.items() if np.isfinite(pair[0])}
    intervals = {
        name: (row["low"], row["high"]) for name, (_, row) in known.items() if "low" in row
    }
    return {name: value for name, (value, _) in known.items()}, intervals
