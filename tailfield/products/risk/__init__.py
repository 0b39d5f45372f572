"""Joint exceedances and return levels of areal totals, from a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from tailfield.data.records.netcdf import place_variables
from tailfield.estimators.problem import TaskMap, serial_map
from tailfield.estimators.result import Fit
from tailfield.models.model import Model
from tailfield.products.risk import caveats
from tailfield.products.risk.figures import Catalogue, answers
from tailfield.products.risk.observed import ObservedRisk
from tailfield.products.risk.question import FEWEST_EVENTS, Question

FEWEST_REPLICATES = 39  # With fewer, even the least and the greatest cover under 95%.
_MOST_IN_A_REPLICATE = 50_000


@dataclass(frozen=True, eq=False)
class RiskAssessment:
    """`joint` has a row for each period and count, `totals` one for each period, and `site_levels`
    a row a site. `events` is the weighted event set. `notes` say how to read them all."""

    joint: pd.DataFrame
    totals: pd.DataFrame
    site_levels: pd.DataFrame
    events: xr.Dataset
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def assess(
    fit: Fit,
    question: Question,
    seed: int = 0,
    replicates: Sequence[Model] = (),
    stationary: Model | None = None,
    task_map: TaskMap = serial_map,
) -> RiskAssessment:
    """Answer the question. Bootstrap `replicates` give 95% intervals, and a `stationary` model a
    column to compare."""
    catalogue, record = (
        Catalogue.simulate(fit.model, question, seed),
        ObservedRisk.of(fit.data, question),
    )
    columns = {"estimate": (catalogue.joint_rates(), catalogue.total_levels())}
    columns |= _intervals(question, seed, replicates, task_map)
    if stationary is not None:
        columns["stationary"] = answers(question, (stationary, seed))
    columns["simulation_error"] = catalogue.errors()
    columns["outside"] = caveats.outside_shares(fit, catalogue, seed)

    unknown = question.survival[:, None] < catalogue.rarest_known
    levels = np.where(unknown, np.nan, catalogue.site_levels)
    joint = _joint_table(question, {k: v[0] for k, v in columns.items()}, record, levels)
    totals = pd.DataFrame({k: v[1] for k, v in columns.items()}).rename(
        columns={"estimate": "level"}
    )
    totals.loc[unknown.any(axis=1)] = np.nan
    totals.insert(0, "years", question.years)
    totals["empirical"] = record.total_levels()
    warnings = caveats.cautions(fit, catalogue, record, joint, totals)
    if 0 < len(replicates) < FEWEST_REPLICATES:
        warnings.append(
            f"Intervals from {len(replicates)} replicates are narrower than 95%; "
            f"use -B {FEWEST_REPLICATES} or more."
        )
    by_site = pd.DataFrame(
        levels.T,
        pd.Index(question.chosen.names, name="site"),
        pd.Index(question.years, name="years"),
    )
    notes = tuple(caveats.meanings(fit, record))
    return RiskAssessment(
        joint, totals, by_site, _event_set(fit, catalogue), notes, tuple(warnings)
    )


def _intervals(
    question: Question, seed: int, replicates: Sequence[Model], task_map: TaskMap
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Percentile intervals. Each replicate has its own seed, so they take in the simulation's
    error too; one seed for all would shift them together."""
    if not replicates:
        return {}
    lighter = replace(
        question, n=int(np.clip(question.n // 2, FEWEST_EVENTS, _MOST_IN_A_REPLICATE))
    )
    tasks = [(model, (seed, number)) for number, model in enumerate(replicates, 1)]
    rates, levels = (
        np.quantile(figures, [0.025, 0.975], axis=0, method="weibull")
        for figures in zip(*task_map(answers, lighter, tasks), strict=True)
    )
    return {"low": (rates[0], levels[0]), "high": (rates[1], levels[1])}


def _joint_table(
    question: Question,
    columns: dict[str, np.ndarray],
    record: ObservedRisk,
    site_levels: np.ndarray,
) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product([question.years, question.at_least])
    table = cells.to_frame(index=False, name=["years", "at_least"])
    table = table.assign(**{name: column.ravel() for name, column in columns.items()})
    table = table.rename(columns={"estimate": "rate"})
    # No simulated event is no proof that the rate is zero.
    table.loc[table["rate"] == 0, ["rate", "simulation_error"]] = np.nan
    table["probability"] = table["rate"] / question.per_year
    table["yearly_chance"] = 1 - (1 - table["probability"].clip(upper=1)) ** question.per_year
    table["observed"] = record.joint_counts(site_levels).ravel()
    table["empirical"] = table["observed"] / (record.years or np.nan)
    return table


def _event_set(fit: Fit, catalogue: Catalogue) -> xr.Dataset:
    question, sites = catalogue.question, catalogue.question.chosen
    units = {"units": fit.data.units} if fit.data.units else {}
    rate = {
        "units": "year-1",
        "long_name": "times a year that this event stands for",
        "comment": "Rare events are over-sampled: weight every statistic by this rate.",
    }
    variables = {
        "value": (("event", "site"), catalogue.values.astype(np.float32), units),
        "rate": ("event", catalogue.events.chance * question.per_year, rate),
        "total": ("event", catalogue.totals, {"long_name": "sum of weight * value"}),
        "weight": ("site", question.weights),
    }
    coords = {"site": sites.names, **place_variables(sites.coords, sites.lonlat, ("site",))}
    if catalogue.months is not None:
        coords["month"] = ("event", catalogue.months)
    attributes = {
        "process": fit.model.process.name,
        "variable": fit.data.name,
        "rows_per_year": question.per_year,
        "exact": str(catalogue.events.exact).lower(),
    }
    return xr.Dataset(variables, coords, attributes)
