"""The pairs of a regional fit, and their likelihood as a function of each end's parameters.

Throughout the package `psi` has two rows, log sill and log range, and a column a region.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from tailfield.data.limits import require_memory
from tailfield.data.pairs import count_pairs, sample_pairs
from tailfield.errors import InputError
from tailfield.estimators.pairwise import PairLikelihood, PairTable
from tailfield.estimators.pairwise.axis import LARGEST_GAMMA, OFFSETS, differences
from tailfield.estimators.pairwise.choice import check_exceedances
from tailfield.estimators.pairwise.likelihood import SMALLEST_GAMMA
from tailfield.estimators.pairwise.table import NODES
from tailfield.estimators.problem import Problem
from tailfield.estimators.regions.graph import distinct_edges, nearest_pairs
from tailfield.models.processes import PROCESSES

_NEAREST = 12
_SAMPLED_A_SITE = 4
_FEWEST_SAMPLED = 5000
_FEWEST_A_REGION = 5


@dataclass(frozen=True, eq=False)
class Pairs:
    """Some of a table's pairs: their numbers in it, their two sites and their distances."""

    table: PairTable
    numbers: np.ndarray
    ends: np.ndarray
    distance: np.ndarray
    exact: bool = False

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, index: np.ndarray) -> Pairs:
        ends, distance = self.ends[:, index], self.distance[index]
        return replace(self, numbers=self.numbers[index], ends=ends, distance=distance)

    @property
    def likelihood(self) -> PairLikelihood:
        return self.table.likelihood.take(self.numbers)

    @property
    def terms(self) -> int:
        """The number of pairs and times that are observed."""
        return int(self.table.likelihood.counts[self.numbers].sum())

    def losses(self, psi: np.ndarray, regions: np.ndarray) -> np.ndarray:
        """Each pair's negative log-likelihood, when `regions` holds those of its two ends."""
        return self.expand(psi, regions)[0][0]

    def expand(self, psi: np.ndarray, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses with their two derivatives by log γ, and the Jacobian of `log_gamma`."""
        place, jacobian = log_gamma(np.ascontiguousarray(psi), *regions, self.distance)
        if self.exact:
            return np.array(differences(self.likelihood(np.exp(place + OFFSETS)))), jacobian
        return self.table.along_axis(place, self.numbers), jacobian


def choose_pairs(problem: Problem, n_regions: int) -> tuple[Pairs, Pairs]:
    """The pairs of the likelihood, and the close pairs by which border sites are placed.

    Close pairs hold nearly all that is known about a small region, and a sample has few of them.
    So unless the spec says how many pairs to draw, the likelihood has them too.
    """
    spec, sites = problem.spec, problem.sites
    available = count_pairs(sites, spec.max_distance)
    amount = spec.pairs or max(_SAMPLED_A_SITE * len(sites), _FEWEST_SAMPLED)
    count = min(available, amount if amount > 1 else amount * available) + _NEAREST * len(sites) / 2
    needed = 8 * count * (NODES + 60 + 4 * n_regions)
    require_memory(needed, f"A search on {count:,.0f} pairs", "use fewer --pairs or --regions")
    scheme = spec.pair_sampling or "stratified"
    sampled = np.array(sample_pairs(sites, amount, scheme, spec.seed, spec.max_distance))
    close = nearest_pairs(sites, _NEAREST)
    close = close[:, sites.distances(*close) <= (spec.max_distance or math.inf) * (1 + 1e-9)]
    ends = distinct_edges(*np.hstack([sampled, close]))
    process = PROCESSES[str(spec.process)]()
    likelihood = PairLikelihood(process, problem.values, *ends, spec.threshold, problem.device)
    check_exceedances(likelihood, spec.threshold)
    every = Pairs(PairTable(likelihood), np.arange(ends.shape[1]), ends, sites.distances(*ends))

    def among(chosen: np.ndarray) -> Pairs:
        listed = np.isin([len(sites), 1] @ ends, [len(sites), 1] @ chosen)
        return every.take(listed & likelihood.counts.any(axis=1))

    fitted = among(sampled if spec.pairs else ends)
    if len(fitted) < _FEWEST_A_REGION * n_regions:
        raise InputError(
            f"{len(fitted)} pairs are too few for {n_regions} regions ({_FEWEST_A_REGION} each); "
            "raise --pairs or --max-distance, or use fewer --regions."
        )
    return fitted, among(close)


@njit(cache=True)
def log_gamma(
    psi: np.ndarray, first: np.ndarray, second: np.ndarray, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of `Regions.gamma` between the regions `first` and `second`, and its derivatives
    by the two log sills and the two log ranges."""
    sd, reach = np.exp(psi[0] / 2), np.exp(psi[1])
    place, jacobian = np.empty(len(first)), np.zeros((len(first), 4))
    for k in range(len(first)):
        i, j = first[k], second[k]
        m = (reach[i] ** 2 + reach[j] ** 2) / 2
        lag, product = distance[k] / math.sqrt(m), sd[i] * sd[j]
        log_rho = -lag if i == j else math.log(reach[i] * reach[j] / m) - lag
        shortfall = -math.expm1(log_rho)
        gamma = (sd[i] - sd[j]) ** 2 / 2 + product * shortfall
        place[k] = math.log(min(max(gamma, SMALLEST_GAMMA), LARGEST_GAMMA))
        if SMALLEST_GAMMA < gamma < LARGEST_GAMMA:
            covariance = product * (1 - shortfall)
            for end, region in enumerate((i, j)):
                share = reach[region] ** 2 / (2 * m)
                jacobian[k, end] = (sd[region] ** 2 - covariance) / (2 * gamma)
                jacobian[k, 2 + end] = -covariance * (1 + share * (lag - 2)) / gamma
    return place, jacobian
