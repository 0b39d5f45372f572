"""`study`: scenarios × methods × repeats on Ray, stored as they arrive."""

from pathlib import Path

import pandas as pd

from tailfield.cluster.compute import RAY_START_SECONDS, Compute
from tailfield.cluster.resumable import resumable_map
from tailfield.cluster.store import STORE_FOLDER
from tailfield.data.outputs import Output
from tailfield.errors import RunError
from tailfield.feedback import say, some_of, warn
from tailfield.platform.outcome import Outcome
from tailfield.platform.reports.page import REPORT_FILE
from tailfield.platform.reports.study import measure_table, shown_measures, study_report
from tailfield.platform.studies import results
from tailfield.platform.studies.costs import study_seconds, task_needs
from tailfield.platform.studies.study import Study, run_task
from tailfield.platform.tracking import Tracker

RESULTS_FILE = "results.parquet"


def plan_study(study: Study, compute: Compute) -> Outcome:
    """What `--dry-run` says."""
    count, workers = len(study.cells) * study.keys.repeats, compute.local_workers
    busy = min(workers, count)
    seconds = study_seconds(study, workers) / busy + RAY_START_SECONDS * (not compute.in_process)
    lines = [
        f"{count:,} tasks: {len(study.cells)} cells × {study.keys.repeats} repeats.",
        f"Roughly {_duration(seconds)} on {workers} worker{'s' * (workers > 1)}, "
        f"with up to {task_needs(study).memory / 2**30:.1f} GB each.",
    ]
    return Outcome(lines, metrics={"tasks": count, "estimated_seconds": seconds})


def run_study(
    study: Study, reduced: bool, path: Path, force: bool, compute: Compute, tracker: Tracker
) -> Outcome:
    output = Output(path, "study", study.identity(), force)
    say(" ".join(plan_study(study, compute).lines[: 1 if compute.cluster_address else 2]))
    finished = resumable_map(
        run_task,
        study,
        study.tasks(),
        compute,
        store=path / STORE_FOLDER,
        identity=output.identity,
        label="Study",
        force=force,
        needs=task_needs(study),
    )
    table = results.tidy(study, finished)
    warnings, failed = _warnings(study, table), int(table["error"].count())
    with output.staged() as folder:
        table.to_parquet(folder / RESULTS_FILE, index=False)
        study_report(study, table, warnings, reduced).write(folder)
    if failed == len(table):
        raise RunError(f"Every task failed ({table['error'].iloc[0]}); see {path / REPORT_FILE}.")
    metrics = {"tasks": float(len(table)), "failed": float(failed)}
    run_id = _record(study, table, reduced, metrics, path, tracker)
    warn(*warnings)
    lines = []
    for name in shown_measures(study, table)[:1]:
        wide = measure_table(results.summary(table), name).rename_axis(index=None, columns=name)
        lines = [wide.to_string(line_width=100)]
    lines += [f"Results: {path / RESULTS_FILE}", f"Report: {path / REPORT_FILE}"]
    return Outcome(lines, metrics=metrics, run_id=run_id, output=path, warnings=tuple(warnings))


def _warnings(study: Study, table: pd.DataFrame) -> list[str]:
    found, errors = [], table["error"].dropna()
    if len(errors):
        found.append(
            f"{len(errors)} of {len(table)} tasks failed, and are left out of the means "
            f"(the first: {errors.iloc[0]})."
        )
    if "converged" in table and (stuck := int((table["converged"] == 0).sum())):
        found.append(f"{stuck} of {len(table)} fits did not converge, and count in the means.")
    asked = [*study.keys.show, *filter(None, [study.keys.lowest])]
    if unknown := [name for name in asked if name not in results.measures(table, maps=True)]:
        found.append(f"No method measured {some_of(unknown)}; see the columns of {RESULTS_FILE}.")
    return found


def _record(
    study: Study,
    table: pd.DataFrame,
    reduced: bool,
    metrics: dict[str, float],
    path: Path,
    tracker: Tracker,
) -> str | None:
    """One parent run, and a child for each cell with its means and their Monte Carlo errors."""
    params = {"seed": study.keys.seed, "repeats": study.keys.repeats, "reduced": reduced}
    parent = tracker.start("study", study.keys.title, params)
    parent.metrics(metrics)
    for (scenario, name), rows in table.groupby(results.CELL, sort=False):
        method, means = study.cells[scenario, name], results.summary(rows).set_index("measure")
        truth = method.scenario.keys.model_dump(exclude_unset=True, exclude={"fit"})
        own = {f"scenario_{key}": value for key, value in truth.items()} | method.spec.options()
        child = tracker.start("cell", f"{scenario} | {name}", own, parent)
        child.metrics(means["mean"].to_dict() | {"failed": rows["error"].count()})
        child.metrics(means["error"].dropna().add_suffix("_mc_error").to_dict())
        child.finish()
    parent.artifacts(path)
    return parent.id


def _duration(seconds: float) -> str:
    units = [("days", 86_400), ("hours", 3600), ("minutes", 60)]
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{max(seconds / length, 2):.2g}'):,g} {name}"
