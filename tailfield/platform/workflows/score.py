"""`score`: a fit on other data."""

from pathlib import Path

from tailfield.data.records.observations import Observations
from tailfield.diagnostics.scores import score
from tailfield.estimators.storage import load_fit
from tailfield.feedback import warn
from tailfield.platform.outcome import Outcome
from tailfield.platform.reports.fit import model_name, parameter_lines
from tailfield.platform.tracking import Tracker
from tailfield.platform.workflows.fit import run_params


def run_score(folder: Path, data: Observations, seed: int, tracker: Tracker) -> Outcome:
    fit = load_fit(folder)
    fit.model.geometry.check_coordinates(data.sites)
    warnings = []
    if data.digest() == fit.data.digest():
        warnings.append("These are the fit's own data, so the scores flatter it.")
        warn(warnings[0])
    run = tracker.start("score", model_name(fit.spec), run_params(data, fit.spec))
    run.params({"fit": folder.absolute(), "score_seed": seed})
    scores = score(fit, data, seed)
    return Outcome(
        parameter_lines(scores, {}),
        fit.parameters,
        fit.objective,
        fit.converged,
        scores,
        run_id=run.id,
        warnings=tuple(warnings),
    )
