"""Where a fit does not reach, and what its risk figures do not mean."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tailfield.estimators.defaults import are_maxima
from tailfield.estimators.result import Fit
from tailfield.feedback import some_of
from tailfield.products.risk.figures import Catalogue
from tailfield.products.risk.observed import ObservedRisk
from tailfield.products.risk.question import FEWEST_EVENTS

_NOTABLE_SHARE = 0.1
_NOTABLE_ERROR = 0.2
_SURPRISE = 0.001


def outside_shares(fit: Fit, catalogue: Catalogue, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of each figure's probability that lies where dependence was not fitted: outside an
    r-Pareto model's events, or with every chosen site below a censoring threshold."""
    question, rule = catalogue.question, fit.model.events
    if rule is None:
        return catalogue.shares(catalogue.survival.min(axis=1) > 1 - (fit.spec.threshold or 0))
    others = np.setdiff1d(np.arange(len(question.sites)), question.index)
    if len(others):
        n = max(question.n * len(question.index) // len(question.sites), FEWEST_EVENTS)
        catalogue = Catalogue.simulate(fit.model, replace(question, n=n), seed, everywhere=True)
    sites = question.sites.take(np.concatenate([question.index, others]))
    pareto = catalogue.unit / catalogue.events.survival
    return catalogue.shares(rule.risk(pareto, sites) < rule.level)


def too_rare(joint: pd.DataFrame) -> pd.Series:
    """The joint rates that the simulation measures badly, or not at all."""
    return ~(joint["simulation_error"] <= _NOTABLE_ERROR * joint["rate"])


def meanings(fit: Fit, record: ObservedRisk) -> list[str]:
    """How to read the figures."""
    per_year = record.question.per_year
    lines = [
        f"A year has {per_year:.4g} row{'s' * (per_year != 1)} of data, and a T-year level is "
        "passed on one row in T years, on average."
    ]
    if are_maxima(fit.spec, fit.data):
        lines.append(
            "The rows are block maxima, so “together” means within one block and not in one storm, "
            "and a total of maxima can be more than any one storm gave."
        )
    else:
        run = record.mean_run()
        seen = f" In the record, large totals last {run:.1f} rows on average." * bool(run > 0)
        lines.append(
            "Rates count time steps, so an episode that lasts several steps counts several times, "
            f"and fewer years are struck than the rate suggests.{seen}"
        )
    if fit.model.margins is None:
        lines.append(
            f"The fit has no margins, so levels are on the {fit.model.process.scale} scale."
        )
    return lines


def cautions(
    fit: Fit, catalogue: Catalogue, record: ObservedRisk, joint: pd.DataFrame, totals: pd.DataFrame
) -> list[str]:
    """Each sentence names the return periods that it applies to."""
    question, rule = catalogue.question, fit.model.events
    region = "below the censoring threshold" if rule is None else "outside the fitted events"
    outside = pd.concat([joint, totals]).query("outside > @_NOTABLE_SHARE")
    noisy = joint[too_rare(joint)]
    found = [
        (
            outside["years"],
            f"up to {outside['outside'].max():.0%} of a figure's probability lies {region}, where "
            "the model is only assumed; the column `outside` gives each share.",
        ),
        (
            noisy["years"],
            f"the rates for at least {some_of(np.unique(noisy['at_least']).tolist())} sites have a "
            f"simulation error above {_NOTABLE_ERROR:.0%}; raise -n if they matter.",
        ),
        *_margin_cautions(fit, catalogue),
        *_surprises(catalogue, record, joint, totals),
        (
            question.years[question.years > 10 * len(fit.data) / question.per_year],
            "the period is over ten times the record's length, so only the model speaks.",
        ),
    ]
    lines = [
        f"At {some_of([f'{t:g}' for t in np.unique(years)], 8)} years, {sentence}"
        for years, sentence in found
        if len(years)
    ]
    if not record.years:
        lines.append("No row has nearly all the chosen sites, so there are no empirical values.")
    if not catalogue.events.exact:
        lines.append("At so many sites the simulation is approximate.")
    return lines


def _margin_cautions(fit: Fit, catalogue: Catalogue) -> list[tuple[np.ndarray, str]]:
    question, margins = catalogue.question, catalogue.margins
    reach = catalogue.rarest_known.max()
    found = [
        (
            question.years[question.survival < reach],
            "levels lie beyond the record, where ranks say nothing, and are left out; fit with "
            "--margins gpd or gev.",
        ),
        (
            question.years[(question.survival >= reach) & (question.survival < 10 * reach)],
            "the total is understated, since ranks let no site pass its largest recorded value.",
        ),
    ]
    if margins is not None:
        shares = margins.fitted_share()
        below = question.survival > shares[shares > 0].min(initial=1)
        sentence = "some sites' levels lie below their GPD threshold, and come from ranks."
        found.append((question.years[below], sentence))
    if margins is not None and fit.model.events is not None:
        idle = (catalogue.survival >= 1) @ question.weights / question.weights.sum()
        sentence = (
            "the total is understated: its events miss over a tenth of the area, where an r-Pareto "
            "model puts each site's lowest value; use a smaller area, or --process brown-resnick "
            "with --threshold."
        )
        found.append((question.years[catalogue.shares(idle)[1] > _NOTABLE_SHARE], sentence))
    return found


def _surprises(
    catalogue: Catalogue, record: ObservedRisk, joint: pd.DataFrame, totals: pd.DataFrame
) -> list[tuple[np.ndarray, str]]:
    """Where the record's counts are far from the model's, taking runs of rows as Poisson."""
    passed = (record.totals > totals["level"].to_numpy()[:, None]).sum(axis=1)
    run = np.nan_to_num(record.mean_run(), nan=1)

    def far(seen: np.ndarray, rate: np.ndarray) -> np.ndarray:
        count, mean = np.asarray(seen) / run, np.asarray(rate) * record.years / run
        fewer, more = special.gammaincc(count + 1, mean), special.gammainc(count, mean)
        return (fewer < _SURPRISE) | (more < _SURPRISE)

    years = catalogue.question.years
    return [
        (
            joint["years"][far(joint["observed"], joint["rate"])].to_numpy(),
            "the record holds far more or far fewer joint exceedances than the model expects; "
            "compare another process.",
        ),
        (
            years[far(passed, 1 / years) & totals["level"].notna().to_numpy()],
            "the record's totals pass the model's level far too often or too seldom.",
        ),
    ]
