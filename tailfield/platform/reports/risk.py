"""The report of `risk`."""

from typing import Any

import numpy as np
import pandas as pd

from tailfield.estimators.result import Fit
from tailfield.platform.reports.maps import map_points, site_map
from tailfield.platform.reports.page import Report, panels
from tailfield.products.risk import Question, RiskAssessment
from tailfield.products.risk.caveats import too_rare
from tailfield.products.risk.observed import ObservedRisk

_HEADS = {
    "years": "T (years)",
    "at_least": "at least",
    "rate": "times a year",
    "low": "95% from",
    "high": "to",
    "simulation_error": "simulation error",
    "yearly_chance": "chance in a year",
}
_MOST_PANELS = 6


def risk_report(fit: Fit, question: Question, found: RiskAssessment, warnings: list[str]) -> Report:
    report = Report(f"Risk from {fit.data.name}", findings(fit, question, found), warnings)
    report.section("Joint exceedances")
    _add_joint(report, question, found.joint)
    report.section(f"Return levels of the {_total_name(question)}")
    _add_totals(report, fit, question, found.totals)
    report.section("The sites")
    _add_sites(report, fit, question, found.site_levels)
    return report


def findings(fit: Fit, question: Question, found: RiskAssessment) -> list[str]:
    """The rarest figures that are known, in words, then how to read them."""
    size, lines = len(question.index), []
    longest = found.joint[(found.joint["years"] == question.years[-1]) & ~too_rare(found.joint)]
    for row in longest.to_dict("records"):
        k, wait = int(row["at_least"]), _rounded(1 / row["rate"])
        who = f"All {size} sites" if k == size else f"At least {k} of {size} sites"
        who = {(1, 1): "The site", (2, 2): "Both sites"}.get((k, size), who)
        what = "pass their {:g}-year levels together" if k > 1 else "passes its {:g}-year level"
        spread = _spread(_reciprocal(row.get("high")), _reciprocal(row.get("low")))
        lines.append(f"{who} {what.format(row['years'])} once in {wait} years{spread}.")
    units = f" {fit.data.units}" if fit.data.units and question.is_mean else ""
    for row in found.totals.dropna(subset="level").tail(1).to_dict("records"):
        plain, spread = row.get("stationary"), _spread(row.get("low"), row.get("high"), 4)
        other = "" if plain is None else f"; the stationary model gives {_rounded(plain, 4)}"
        lines.append(
            f"The {row['years']:g}-year level of the {_total_name(question)} is "
            f"{_rounded(row['level'], 4)}{units}{spread}{other}."
        )
    return [*lines, *found.notes]


def _total_name(question: Question) -> str:
    return "areal mean" if question.is_mean else "weighted total"


def _reciprocal(value: float | None) -> float | None:
    return None if value is None else 1 / value if value else np.inf


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}".replace("inf", "∞")


def _spread(low: float | None, high: float | None, digits: int = 3) -> str:
    if low is None or high is None or _rounded(low, digits) == _rounded(high, digits):
        return ""
    return f" (95% interval {_rounded(low, digits)} to {_rounded(high, digits)})"


def _readable(table: pd.DataFrame, column: str) -> pd.DataFrame:
    percent = {"simulation_error": table["simulation_error"] / table[column].abs()}
    percent["outside"] = table["outside"]
    shown = table.assign(**{k: v.map("{:.1%}".format, "ignore") for k, v in percent.items()})
    if column == "rate":
        rates = shown.select_dtypes(float).columns.drop("years")
        shown[rates] = shown[rates].map(lambda value: float(f"{value:.3g}"))
    return shown.rename(columns=_HEADS)


def _curves(axes: Any, table: pd.DataFrame, column: str) -> None:
    if "low" in table:
        band = table["years"], table["low"], table["high"]
        axes.fill_between(*band, alpha=0.2, linewidth=0, label="95% interval")
    axes.plot(table["years"], table[column], marker=".", label="model")
    if "stationary" in table:
        axes.plot(table["years"], table["stationary"], "--", marker="+", label="stationary model")
    axes.set(xscale="log", xlabel="T (years)")


def _add_joint(report: Report, question: Question, joint: pd.DataFrame) -> None:
    groups = list(joint.dropna(subset="rate").groupby("at_least"))[:_MOST_PANELS]
    if groups:
        columns = min(len(groups), 3)
        figure, axes = panels(columns, -(-len(groups) // 3), height=3.0, width=2.5 + 2.5 * columns)
        for panel, (k, rows) in zip(axes, groups, strict=False):
            _curves(panel, rows, "rate")
            seen = rows[rows["observed"] > 0]
            panel.plot(seen["years"], seen["empirical"], "o", color="black", ms=4, label="record")
            title = f"At least {k} of {len(question.index)}"
            panel.set(title=title, yscale="log", ylabel="times a year")
        for panel in axes[len(groups) :]:
            panel.set_visible(False)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        report.figure(figure, "How often that many sites pass their own T-year levels on one row.")
    shown = joint.drop(columns=["probability", "observed"])
    report.table(
        _readable(shown, "rate"),
        "Intervals, and empirical and stationary values, are in times a year too. “Outside” is "
        "the share of the probability where dependence was not fitted. The chance in a year takes "
        "rows as independent, and is an upper bound where extremes come in runs.",
    )


def _add_totals(report: Report, fit: Fit, question: Question, totals: pd.DataFrame) -> None:
    figure, (axes,) = panels(width=7.5)
    _curves(axes, totals, "level")
    seen = np.sort(ObservedRisk.of(fit.data, question).totals)[::-1]
    years = (len(seen) + 1) / np.arange(1, len(seen) + 1) / question.per_year
    shown = years >= question.years[0] / 2
    axes.plot(years[shown], seen[shown], "o", color="black", ms=4, label="record")
    units = f" ({fit.data.units})" if fit.data.units and question.is_mean else ""
    axes.set(ylabel=_total_name(question) + units)
    axes.legend()
    report.figure(figure, "The level that the total passes on one row in T years, on average.")
    report.table(_readable(totals, "level"))


def _add_sites(report: Report, fit: Fit, question: Question, levels: pd.DataFrame) -> None:
    known = levels.dropna(axis=1, how="all").iloc[:, -1:]
    fields = {"Weight": question.weights} | {
        f"{t:g}-year level": known[t].to_numpy() for t in known
    }
    if len(fields) > 1 and not np.ptp(question.weights):
        del fields["Weight"]
    figure, axes = panels(len(fields), height=3.5, width=5 * len(fields))
    for panel, (title, values) in zip(axes, fields.items(), strict=True):
        everywhere = np.full(len(question.sites), np.nan)
        everywhere[question.index] = values
        panel.plot(*map_points(question.sites).T, ".", color="0.8", ms=2, zorder=0)
        figure.colorbar(site_map(panel, question.sites, everywhere, title), ax=panel)
    report.figure(figure, "The chosen sites, among all those of the fit.")
    table = levels.rename(columns="{:g} years".format).reset_index()
    units = f", in {fit.data.units}" if fit.data.units else ""
    report.table(
        table.head(20), f"The return levels of {min(len(table), 20)} of {len(table)} sites{units}."
    )
