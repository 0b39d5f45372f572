"""`analyze`: margins, candidates on held-out sites, the best on all sites, and its bootstrap."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from tailfield.cluster.compute import Compute
from tailfield.cluster.resumable import task_map
from tailfield.cluster.runtime import connect
from tailfield.data.outputs import Output
from tailfield.data.records.observations import Observations
from tailfield.diagnostics.comparison import STATIONARY, Comparison, Verdict, compare
from tailfield.errors import InputError
from tailfield.estimators import fitting
from tailfield.estimators.candidates import candidates
from tailfield.estimators.defaults import describe
from tailfield.estimators.spec import FitSpec
from tailfield.feedback import say, warn
from tailfield.platform.outcome import Outcome
from tailfield.platform.reports.analysis import Analysis, analysis_report
from tailfield.platform.reports.fit import model_name
from tailfield.platform.reports.page import REPORT_FILE, Report
from tailfield.platform.tracking import Run, Tracker
from tailfield.platform.workflows.bootstrap import (
    bootstrap_params,
    record_bootstrap,
    resample,
    store_bootstrap,
)
from tailfield.platform.workflows.fit import (
    fit_identity,
    fit_outcome,
    record_fit,
    run_params,
    store_fit,
    with_recovery,
)
from tailfield.products.resampling.replicates import Resampler

_FEWEST_SITES = 5
_MANY_SITES = 400
_REPLICATES, _REPLICATES_FOR_MANY_SITES = 60, 30

Addition = Callable[[Analysis, Report, Path], dict[str, float]]


def run_analyze(
    data: Observations,
    spec: FitSpec,
    replicates: int | None,
    path: Path,
    force: bool,
    compute: Compute,
    tracker: Tracker,
    addition: Addition | None = None,
) -> Outcome:
    """`addition` may add to the report and the folder, and returns further metrics."""
    data = data.hashed()
    base = fitting.check(data, spec)
    if len(data.sites) < _FEWEST_SITES:
        raise InputError(f"Holding sites out needs {_FEWEST_SITES} or more; use `fit` for these.")
    replicates = replicates or (
        _REPLICATES if len(data.sites) <= _MANY_SITES else _REPLICATES_FOR_MANY_SITES
    )
    specs = candidates(spec, data)
    identity = fit_identity(data, base) | {"B": replicates, "candidates": list(specs)}
    output = Output(path, "analyze", identity, force)
    say(f"Analyzing with {describe(specs[STATIONARY])} -B {replicates}")
    run = tracker.start("analyze", f"analysis of {data.name}", run_params(data, base))
    analysis = _analyze(data, specs, replicates, compute)
    fit, bootstrap, report = analysis.fit, analysis.bootstrap, analysis_report(analysis)
    with output.staged() as folder:
        metrics = addition(analysis, report, folder) if addition else {}
        store_fit(fit, folder / "fit")
        store_bootstrap(bootstrap, folder)
        report.write(folder)
    metrics |= fit.metrics | bootstrap.metrics() | _holdout_metrics(analysis.verdict)
    run.metrics(fit.parameters | metrics)
    _record(tracker, run, analysis, specs, path)
    warn(*report.warnings)
    return replace(
        fit_outcome(fit, run, path),
        lines=[*report.findings, f"Report: {path / REPORT_FILE}"],
        metrics=metrics,
        intervals=bootstrap.bounds(),
        warnings=tuple(report.warnings),
        extra={
            "spec": fit.spec.options(),
            "best": analysis.verdict.best,
            "candidates": analysis.verdict.table.to_dict("records"),
        },
    )


def _analyze(
    data: Observations, specs: dict[str, FitSpec], replicates: int, compute: Compute
) -> Analysis:
    base = specs[STATIONARY]
    stationary = fitting.fit(data, base)
    Resampler(stationary)  # Too few blocks should be refused now, not after the comparison.
    # The bootstrap needs Ray in any case, so the comparison has it from the start.
    with nullcontext() if compute.in_process else connect(compute):
        fit, spread = stationary, task_map(compute)
        verdict = compare(Comparison(replace(data, values=stationary.standardised), specs), spread)
        if verdict.best != STATIONARY:
            say(f"Refitting {verdict.best} on all sites.")
            fit = with_recovery(
                fitting.fit(data, specs[verdict.best], task_map=spread, margins_of=stationary)
            )
        # A search for regions in every replicate would take too long here; `bootstrap` does it.
        resampler = Resampler(fit, base.seed, hold_warp=fit.spec.regional)
        bootstrap = resample(resampler, replicates, None, compute)
    return Analysis(fit, stationary, verdict, resampler, bootstrap)


def _holdout_metrics(verdict: Verdict) -> dict[str, float]:
    losses = verdict.table.set_index("name")["holdout_loss"]
    return {"holdout_loss": losses[verdict.best], "stationary_holdout_loss": losses[STATIONARY]}


def _record(
    tracker: Tracker, run: Run, analysis: Analysis, specs: dict[str, FitSpec], path: Path
) -> None:
    fit = analysis.fit
    for row in analysis.verdict.table.to_dict("records"):
        name, error, _ = (row.pop(column) for column in ("name", "error", "rival"))
        child = tracker.start("candidate", name, specs[name].options(), run)
        child.metrics(row)
        child.curve("loss", analysis.verdict.curves[name])
        child.finish("FAILED" if error else "FINISHED")
    params = run_params(fit.data, fit.spec)
    record_fit(tracker.start("fit", model_name(fit.spec), params, run), fit, path / "fit")
    params |= bootstrap_params(analysis.resampler)
    child = tracker.start("bootstrap", f"bootstrap of {analysis.verdict.best}", params, run)
    record_bootstrap(child, analysis.bootstrap)
    child.artifacts(path / "replicates.parquet")
    run.artifacts(path / REPORT_FILE)
