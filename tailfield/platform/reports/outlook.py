"""The answer with which an analysis opens."""

import numpy as np

from tailfield.data.space.pairs import sample_pairs
from tailfield.estimators.result import Fit
from tailfield.platform.reports.page import Report
from tailfield.products.outlook import Outlook

_LEVELS = (0.95, 0.999)
_SUMMARY_PAIRS = 2000


def outlook_in_words(outlook: Outlook, fit: Fit) -> list[str]:
    lines, unit = [], outlook.unit
    climate = fit.model.margins.in_climate if fit.model.margins else ""
    for period, rows in outlook.rates.groupby("period"):
        parts = []
        for (_, k), rates in rows.iterrows():
            who = "some site" if k == 1 else f"{k} or more of {outlook.sites} sites together"
            parts.append(f"at {who} {_how_often(rates.iloc[0], unit)}")
        lines.append(f"The local {period:g}-{unit} level{climate} is passed {'; '.join(parts)}.")
    if len(outlook.rates.columns) > 1:
        (period, k), rates = next(outlook.rates[::-1].iterrows())
        others = [f"{name} {_how_often(rate, unit)}" for name, rate in rates.iloc[1:].items()]
        lines.append(
            f"For {k} sites and the {period:g}-{unit} level, others that pass "
            f"the back-test give {'; '.join(others)}."
        )
    return lines


def fading_in_words(fit: Fit) -> str:
    sites, model = fit.data.sites, fit.model
    pairs = sample_pairs(sites, _SUMMARY_PAIRS, "simple")
    common, rare = (model.pair_chi(sites, *pairs, q).mean() for q in _LEVELS)
    verdict = (
        "lasts however rare the event" if model.process.lasting else "fades as events get rarer"
    )
    return (
        f"In this model ({model.process.name}) dependence {verdict}: when a site is above its "
        f"{_LEVELS[0]:g} quantile another is too {common:.0%} of the time, on average over pairs, "
        f"and at the {_LEVELS[1]:g} quantile {rare:.0%}."
    )


def add_outlook(report: Report, outlook: Outlook) -> None:
    report.section("How often sites are struck together")
    unit = outlook.unit
    with np.errstate(divide="ignore"):
        waits = (1 / outlook.rates).map(
            lambda wait: _rounded(wait) if wait < np.inf else "too rare"
        )
    heads = {"period": f"level ({unit}s)", "at_least": f"at least (of {outlook.sites})"}
    report.table(
        waits.reset_index().rename(columns=heads),
        f"The mean wait, in {unit}s, between rows on which that many sites pass their own levels: "
        "by the chosen family, then by others that pass the back-test. An episode of several rows "
        "counts several times. `tailfield risk` gives episodes and intervals, at any sites.",
    )


def _how_often(rate: float, unit: str) -> str:
    if not rate > 0:
        return "too seldom to simulate"
    return (
        f"{_rounded(rate)} times a {unit}" if rate > 1 else f"once in {_rounded(1 / rate)} {unit}s"
    )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"
