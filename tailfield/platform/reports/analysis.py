"""The report of an analysis."""

from dataclasses import dataclass

import numpy as np

from tailfield.diagnostics.comparison import STATIONARY, Verdict
from tailfield.estimators.result import Fit
from tailfield.platform.reports.bootstrap import add_intervals, chi_in_words
from tailfield.platform.reports.dependence import add_dependence_checks
from tailfield.platform.reports.fit import add_details, add_margins, add_model, parameters_in_words
from tailfield.platform.reports.page import Report, panels
from tailfield.products.resampling.bootstrap import Bootstrap
from tailfield.products.resampling.replicates import Resampler


@dataclass(frozen=True, eq=False)
class Analysis:
    fit: Fit
    stationary: Fit
    verdict: Verdict
    resampler: Resampler
    bootstrap: Bootstrap


def analysis_report(analysis: Analysis) -> Report:
    fit, bootstrap = analysis.fit, analysis.bootstrap
    findings = [
        *_verdict_in_words(analysis),
        parameters_in_words(fit, bootstrap.bounds()),
        chi_in_words(analysis.resampler, bootstrap),
    ]
    report = Report(f"Extremes of {fit.data.name}", findings, fit.warnings + bootstrap.warnings)
    add_margins(report, fit)
    add_model(report, fit, analysis.stationary.model)
    _add_comparison(report, analysis)
    add_intervals(report, analysis.resampler, bootstrap)
    for finding in add_dependence_checks(report, fit.steady_data, fit.model):
        report.text(finding)
    add_details(report, fit)
    return report


def _verdict_in_words(analysis: Analysis) -> list[str]:
    best, spec = analysis.verdict.best, analysis.fit.spec
    table = analysis.verdict.table.set_index("name")
    losses, lines = table["holdout_loss"], []
    if spec.estimator.loss_is_misfit:
        ratio = losses[best] / losses[STATIONARY]
        margin = f"its held-out loss is {ratio:.2f} of the stationary model's"
    else:
        gain = losses[STATIONARY] - losses[best]
        margin = f"it gains {gain:.2g} in held-out log-likelihood for each pair and time"
    if spec.varying:
        lines.append(f"Dependence changes across the map. The best model is {best}: {margin}.")
    elif spec.warp == "linear" or (spec.family.own_warp == "linear" and best != STATIONARY):
        lines.append(
            "Dependence differs by direction, but the data show no change across the map. "
            f"The best model is {best}: {margin}."
        )
    else:
        lines.append(
            "No warp beats the stationary model, so the data show no change across the map."
        )
        if best != STATIONARY:
            lines.append(f"Of the stationary families, {best} is best: {margin}.")
    if refuted := list(table.index[: list(table.index).index(best)]):
        lines.append(
            f"{', '.join(refuted)} did better at held-out sites, but that was not confirmed at "
            "held-out times, so it may be the noise of these storms."
        )
    if best != STATIONARY and np.isnan(table["time_gain_error"][best]):
        lines.append("The record is too short to confirm this choice on held-out times.")
    return lines


def _add_comparison(report: Report, analysis: Analysis) -> None:
    table, loss = analysis.verdict.table, analysis.fit.spec.estimator.loss_in_words
    report.section("The candidates")
    report.text(
        f"Each candidate was fitted without some sites, and scored by the mean {loss} of the pairs "
        "that hold one of them. Those sites see the same storms as the rest, so the winner must "
        "also beat a simpler rival on held-out times (time_gain), by over one standard error."
    )
    scored = table.dropna(subset="holdout_loss")[::-1]
    figure, (axes,) = panels(height=0.9 + 0.3 * len(scored))
    colours = ["C3" if name == analysis.verdict.best else "C0" for name in scored["name"]]
    axes.scatter(scored["holdout_loss"], scored["name"], color=colours, zorder=3)
    axes.set(xlabel="held-out loss (lower is better)", ylim=(-0.6, len(scored) - 0.4))
    axes.grid(axis="y", color="0.9")
    axes.ticklabel_format(axis="x", useOffset=False)
    report.figure(figure, "The chosen model is red.")
    shown = table.assign(
        holdout_loss=table["holdout_loss"].map("{:.6g}".format, na_action="ignore")
    )
    report.table(shown if table["error"].any() else shown.drop(columns="error"))
