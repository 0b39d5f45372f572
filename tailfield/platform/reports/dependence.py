"""The section on empirical dependence, with a model's values beside it where there is one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tailfield.data.records import calendar
from tailfield.data.records.observations import Observations
from tailfield.data.space.pairs import sample_pairs
from tailfield.diagnostics import madogram as fm
from tailfield.diagnostics.conditional import conditional_extremes
from tailfield.diagnostics.tail_dependence import chi_by_level, level_range
from tailfield.diagnostics.triplewise import empirical_triplewise, model_triplewise, transects
from tailfield.estimators.empirical import overlap_enough
from tailfield.models.model import Model
from tailfield.platform.reports.page import Report, number, panels

_MOST_PAIRS = 1500
_MOST_VALUES = 4_000_000
_MOST_RANKED = 8_000_000
_FEWEST_TIMES = 20
_BINS = 10
_DOTS = {"s": 6, "alpha": 0.4, "linewidths": 0}


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Sampled pairs, and their `distances` by the name of the plane: the map's first."""

    data: Observations
    model: Model | None
    first: np.ndarray
    second: np.ndarray
    distances: dict[str, np.ndarray]

    @classmethod
    def sample(cls, data: Observations, model: Model | None) -> _Pairs:
        """Among as many sites as can be ranked quickly, and of those that overlap in time."""
        rng = np.random.default_rng(0)
        some = np.sort(rng.permutation(len(data.sites))[: max(_MOST_RANKED // len(data), 20)])
        pairs = np.array(sample_pairs(data.sites.take(some), 2 * _MOST_PAIRS))
        if (enough := overlap_enough(data.values[:, some], *pairs)).any():
            pairs = pairs[:, enough]
        first, second = some[pairs[:, np.sort(rng.permutation(pairs.shape[1])[:_MOST_PAIRS])]]
        distances = {"on the map": data.sites.distances(first, second)}
        if model and model.geometry.warped:
            points = model.geometry.points(data.sites).cpu().numpy()
            distances["after the warp"] = np.linalg.norm(points[first] - points[second], axis=1)
        return cls(data, model, first, second, distances)

    def model_chi(self, q: float | None) -> np.ndarray:
        assert self.model is not None
        return self.model.pair_chi(self.data.sites, self.first, self.second, q)

    def against_distance(self, axes: Any, plane: str, values: np.ndarray, name: str) -> None:
        axes.scatter(self.distances[plane], values, color="0.35", label="empirical", **_DOTS)
        axes.set(xlabel=f"distance {plane} ({self.data.sites.distance_unit})", ylabel=name)


def add_dependence_checks(
    report: Report, data: Observations, model: Model | None = None
) -> list[str]:
    """Add χ_q, the madogram, triplewise χ and conditional extremes. Returns the findings, which
    leave `independence_warning` to the caller."""
    report.section("Dependence" if model is None else "Checks of the dependence")
    if len(data) < _FEWEST_TIMES or len(data.sites) < 2:
        report.text(f"These checks need at least {_FEWEST_TIMES} times and two sites.")
        return []
    pairs = _Pairs.sample(data, model)
    q = round(float(np.clip(1 - 50 / len(data), 0.75, 0.95)), 2)
    report.text(f"These checks use ranks alone, on {len(pairs.first):,} pairs of sites.")
    findings = [_add_chi(report, pairs, q), _add_madogram(report, pairs)]
    findings += [_add_triplewise(report, data, model, q), _add_conditional(report, pairs, q)]
    return [finding for finding in findings if finding]


def _add_chi(report: Report, pairs: _Pairs, q: float) -> str:
    low, high = level_range(len(pairs.data))
    levels = 1 - np.geomspace(max(1 - low, 0.2), 1 - high, 9)
    chi = chi_by_level(pairs.data.values, pairs.first, pairs.second, [q, *levels])
    figure, (left, right) = panels(2, height=3.4)
    pairs.against_distance(left, "on the map", chi[0], f"χ at the level {q:g}")
    distance = pairs.distances["on the map"]
    ranks = pd.Series(distance).rank(method="first", pct=True)
    band = pd.cut(ranks, [0, 0.1, 0.5, 1], labels=["nearest tenth", "middle", "farther half"])
    curves = pd.DataFrame(chi[1:].T).groupby(band, observed=True).mean()
    for k, (name, curve) in enumerate(curves.iterrows()):
        right.plot(1 / (1 - levels), curve, marker=".", color=f"C{k}", label=name)
    if pairs.model is not None:
        left.scatter(distance, pairs.model_chi(q), color="C3", label="model", **_DOTS)
        left.legend(markerscale=2.5)
        fitted = pd.DataFrame(np.column_stack([pairs.model_chi(level) for level in levels]))
        for k, curve in enumerate(fitted.groupby(band, observed=True).mean().to_numpy()):
            right.plot(1 / (1 - levels), curve, "--", color=f"C{k}", linewidth=1)
    right.set(xscale="log", xlabel="rarity, 1 / (1 − q)", ylabel="mean χ at the level q", ylim=0)
    right.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    report.figure(
        figure,
        "χ_q is the chance that one site is above its q-quantile when the other is. Right: its "
        "mean for pairs by distance as q rises. All curves fall at low levels; those that head for "
        "0 suggest asymptotic independence." + (" Dashes are the model's." if pairs.model else ""),
    )
    near, far = (pd.Series(chi[0])[chosen].mean() for chosen in (ranks <= 0.1, ranks > 0.9))
    if pairs.model is not None or np.isnan(near + far):
        return ""
    within, beyond = map(number, np.quantile(distance, [0.1, 0.9]))
    return (
        f"When one site is above its {q:g} quantile, another is too {near:.0%} of the time within "
        f"{within} {pairs.data.sites.distance_unit}, and {far:.0%} of the time beyond {beyond}; "
        f"independence would give {1 - q:.0%}."
    )


def _add_madogram(report: Report, pairs: _Pairs) -> str:
    data, model = pairs.data, pairs.model
    length = 1 if calendar.looks_like_maxima(data) else fm.block_length(len(data))
    maxima, ends = fm.maxima_of_runs(data.values, length), (pairs.first, pairs.second)
    theta = np.where(overlap_enough(maxima, *ends), fm.madogram_theta(maxima, *ends), np.nan)
    figure, axes = panels(1 + len(pairs.distances), height=3.4)
    for panel, (plane, distance) in zip(axes, pairs.distances.items(), strict=False):
        pairs.against_distance(panel, plane, theta, "extremal coefficient θ")
        if model is not None:
            panel.scatter(distance, _model_theta(pairs, length), color="C3", label="model", **_DOTS)
            panel.legend(markerscale=2.5, loc="lower right")
    frame = pd.DataFrame({"distance": pairs.distances["on the map"], "theta": theta})
    direction = fm.directions(data.sites, pairs.first, pairs.second)
    for k, group in frame.groupby(direction):
        means = group.groupby(pd.cut(frame["distance"], _BINS), observed=True).mean()
        axes[-1].plot(*means.to_numpy().T, marker=".", label=fm.DIRECTIONS[k])
    axes[-1].set(xlabel=axes[0].get_xlabel(), ylabel="mean θ by direction")
    axes[-1].legend(loc="lower right")
    source = "the rows" if length == 1 else f"maxima over {length} rows"
    report.figure(
        figure,
        f"The F-madogram of {source}: θ is 1 for sites that move as one and 2 for independent "
        "ones. Directions that part from each other mean anisotropy.",
    )
    return ""


def _model_theta(pairs: _Pairs, length: int) -> np.ndarray:
    """θ of maxima over `length` rows. It is log C(q, q) / log q at their median, which
    climbs toward 2 as the blocks grow where dependence fades."""
    assert pairs.model is not None
    if pairs.model.events is not None:
        return 2 - pairs.model_chi(None)
    q = 0.5 ** (1 / length)
    return np.log(2 * q - 1 + (1 - q) * pairs.model_chi(q).clip(1e-300)) / np.log(q)


def _add_triplewise(report: Report, data: Observations, model: Model | None, q: float) -> str:
    lines = {
        "west to east": transects(data.sites, False),
        "south to north": transects(data.sites, True),
    }
    lines = {name: triples for name, triples in lines.items() if len(triples)}
    if not lines:
        return ""
    triples = np.vstack(list(lines.values()))
    block = 1 if calendar.looks_like_maxima(data) else round(len(data) ** (1 / 3))
    replicates = int(np.clip(_MOST_VALUES // len(data), 200, 1000))
    table = empirical_triplewise(data.values, triples, q, block, replicates)
    table["model"] = np.nan if model is None else model_triplewise(model, data.sites, triples, q)
    table["line"] = np.repeat(list(lines), [len(rows) for rows in lines.values()])
    figure, axes = panels(len(lines), height=3.1)
    for panel, (name, rows) in zip(axes, table.groupby("line", sort=False), strict=True):
        place = np.arange(1, len(rows) + 1)
        panel.vlines(place, rows["low"], rows["high"], color="0.7")
        panel.plot(place, rows["chi"], "o", color="0.2", ms=4)
        panel.plot(place, rows["model"], "D", color="C3", ms=4)
        panel.set(title=f"Three adjacent sites, {name}", xlabel="triple", ylim=(0, 1), xticks=[])
    axes[0].set_ylabel(f"triplewise χ at the level {q:g}")
    report.figure(
        figure,
        "The chance that two sites are extreme when a third is, with 95% intervals from "
        f"{replicates} stationary-bootstrap replicates (mean block {block}). "
        + (
            "Red diamonds are the model's."
            if model
            else "On a grid, a stationary process gives all triples of a panel one value."
        ),
    )
    if model is None:
        return ""
    below, above = (table["model"] < table["low"]).sum(), (table["model"] > table["high"]).sum()
    return (
        f"The model's triplewise χ lies within the empirical 95% interval for "
        f"{table['chi'].count() - below - above} of {table['chi'].count()} triples of adjacent "
        f"sites (below it for {below}, above it for {above})."
    )


def _add_conditional(report: Report, pairs: _Pairs, q: float) -> str:
    fitted = conditional_extremes(pairs.data.values, pairs.first, pairs.second, q)
    if fitted["expectation"].isna().all():
        return ""
    figure, axes = panels(2, height=3.4)
    for panel, plane in zip(axes, pairs.distances, strict=False):
        pairs.against_distance(panel, plane, fitted["expectation"], "conditional expectation")
    warped = len(pairs.distances) == 2
    if not warped:
        pairs.against_distance(axes[1], "on the map", fitted["alpha"], "α")
    report.figure(
        figure,
        "The Heffernan–Tawn model's expected value at one site, on the exponential scale, when "
        f"the other is at its {q:g} quantile ({-np.log1p(-q):.2f}). A stationary process gives "
        "one smooth curve." + ("" if warped else " Asymptotic dependence has α = 1."),
    )
    if not warped:
        return ""
    before, after = (_scatter(fitted["expectation"], h) for h in pairs.distances.values())
    return (
        "The conditional expectation, to which nothing was fitted, scatters about its curve of "
        f"distance by {before:.3f} on the map and {after:.3f} after the warp."
    )


def _scatter(values: pd.Series, distance: np.ndarray) -> float:
    """The standard deviation about a cubic in the root of distance."""
    known = values.notna().to_numpy()
    powers = np.vander(np.sqrt(distance[known] / distance.max()), 4)
    return float(np.std(values[known] - powers @ np.linalg.lstsq(powers, values[known])[0]))
