"""A model's answers to a question, from one weighted event set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailfield.models.margins import Margins
from tailfield.models.model import Model
from tailfield.models.scales import from_survival
from tailfield.products.risk.question import Question
from tailfield.simulators.importance import (
    BATCHES,
    EventSet,
    draw_events,
    ladder_to,
    pareto_tail_constant,
)
from tailfield.threads import one_thread

Seed = int | tuple[int, int]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Simulated events at the chosen sites, which the model's margins turn into the data's units.

    An r-Pareto model is taken as its limit measure on exact Pareto margins, so that each site
    passes its T-year level once in T years whatever share of times were events. Without margins
    the values keep the process's scale, times `unit` for an r-Pareto model.
    """

    question: Question
    events: EventSet
    margins: Margins | None
    scale: str
    unit: float
    months: np.ndarray | None

    @classmethod
    def simulate(
        cls, model: Model, question: Question, seed: Seed, everywhere: bool = False
    ) -> Catalogue:
        """`everywhere` keeps all the fit's sites in `events`, after the chosen ones."""
        rng, index = np.random.default_rng(seed), question.index
        others = np.setdiff1d(np.arange(len(question.sites)), index) if everywhere else index[:0]
        sites, unit = question.sites.take(np.concatenate([index, others])), 1.0
        with one_thread():
            rarest, focus = question.survival.min(), np.arange(len(index))
            events = draw_events(model, sites, ladder_to(rarest), question.n, rng, focus)
            if model.margins is None and model.events is not None:
                unit = pareto_tail_constant(model, question.sites, rng)
        margins, months = model.margins and model.margins.take(index), None
        if margins is not None and margins.varies_by_row:
            months = margins.usual_rows(rng.permutation(len(events.chance))).months
        return cls(question, events, margins, model.process.scale, unit, months)

    @property
    def survival(self) -> np.ndarray:
        return self.events.survival[:, : len(self.question.index)]

    @property
    def rarest_known(self) -> np.ndarray:
        """The least survival probability at which each site has a level: ranks end somewhere."""
        return np.zeros(1) if self.margins is None else self.margins.rarest_known()

    @cached_property
    def values(self) -> np.ndarray:
        if self.margins is None:
            return self._own_scale(self.survival)
        return self.margins.level(self.survival, self.months)

    @cached_property
    def totals(self) -> np.ndarray:
        return self.values @ self.question.weights

    @cached_property
    def site_levels(self) -> np.ndarray:
        """Each site's return levels (period, site)."""
        if self.margins is None:
            levels = self._own_scale(self.question.survival)
            return np.repeat(levels[:, None], len(self.question.index), axis=1)
        return np.array([self.margins.overall_level(p) for p in self.question.survival])

    @cached_property
    def counts(self) -> np.ndarray:
        """How many sites pass their level (period, event). Probabilities are compared, and not
        values, since ranks give these even beyond the record."""
        bars = self.question.survival
        if self.margins is None or self.months is None:
            return np.array([(self.survival < p).sum(axis=1) for p in bars])
        year = np.arange(1, 13)
        by_month = (self.margins.survival(np.tile(x, (12, 1)), year) for x in self.site_levels)
        return np.array([(self.survival < p[self.months - 1]).sum(axis=1) for p in by_month])

    def joint_rates(self, rows: slice = slice(None)) -> np.ndarray:
        """Times a year that at least k sites pass their levels (period, k).

        The mean count is known exactly, and scaling to it removes much of the simulation's error.
        """
        question, counts, chance = self.question, self.counts[:, rows], self.events.chance[rows]
        reached = np.array([(counts >= k) @ chance for k in question.at_least]).T
        known = len(question.index) / question.years
        return reached * (known / np.maximum(counts @ chance, 1e-300))[:, None]

    def total_levels(self, rows: slice = slice(None)) -> np.ndarray:
        """The total's return levels."""
        totals, chance = self.totals[rows], self.events.chance[rows]
        order = np.argsort(-totals)
        chance = chance[order] * len(self.totals) / len(totals)
        return np.interp(self.question.survival, np.cumsum(chance) - chance / 2, totals[order])

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Monte Carlo standard errors of the joint rates and of the total's levels."""
        size = len(self.totals) // BATCHES
        batches = [slice(k * size, (k + 1) * size) for k in range(BATCHES)]
        rates, levels = (
            np.std([figure(rows) for rows in batches], axis=0, ddof=1) / np.sqrt(BATCHES)
            for figure in (self.joint_rates, self.total_levels)
        )
        return rates, levels

    def shares(self, quantity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a quantity over the events behind each joint rate, and each level."""

        def mean(members: np.ndarray) -> float:
            chance = self.events.chance[members]
            return chance @ quantity[members] / chance.sum() if members.any() else np.nan

        joint = [[mean(count >= k) for k in self.question.at_least] for count in self.counts]
        return np.array(joint), np.array([mean(self.totals >= x) for x in self.total_levels()])

    def _own_scale(self, survival: np.ndarray) -> np.ndarray:
        return (
            self.unit / survival if self.scale == "pareto" else from_survival(survival, self.scale)
        )


def answers(question: Question, task: tuple[Model, Seed]) -> tuple[np.ndarray, np.ndarray]:
    """A model's joint rates and total levels, as a task for a map over models."""
    model, seed = task
    catalogue = Catalogue.simulate(model, question, seed)
    return catalogue.joint_rates(), catalogue.total_levels()
