"""The exact pairwise likelihood, censored or not (Richards and Wadsworth 2021, §2.5).

With F the distribution function of a pair and u the threshold, the values x ≥ y add

    −log ∂²F(x, y)/∂x∂y   if both are above u,
    −log ∂F(x, u)/∂x      if only x is,
    −log F(u, u)          if neither is.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tailfield.data.memory.slices import bounded_slices
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError
from tailfield.estimators.pairwise.censoring import CensoredValues, plain_terms
from tailfield.models.model import Model
from tailfield.models.process import Process
from tailfield.threads import one_thread

SMALLEST_GAMMA = 1e-10  # At γ = 0 a pair has no density.
_STRETCH = 1 + 1e-5
_NUDGE = 1e-3
_TERMS_A_CHUNK = 2**14  # Temporaries of this size stay in the processor's cache.
_TERMS_A_GPU_CHUNK = 2**22


class PairLikelihood:
    """The negative log-likelihood of each pair (`first[k]`, `second[k]`), summed over time.

    `values` (time, site) are on the process's own scale, with NaN for a gap. `threshold` is a
    quantile level; None or 0 censors nothing. `counts[k]` has the numbers of times at which
    0, 1 and 2 sites of the pair are above it. Values are comparable between families.
    """

    def __init__(
        self,
        process: Process,
        values: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        threshold: float | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.process, self.device = process, torch.device(device)
        self.first, self.second = np.array(first, np.int64), np.array(second, np.int64)
        self.record = CensoredValues.censor(values, process.scale, threshold)
        self.counts, self.log_jacobians = self.record.tally(self.first, self.second)

    def __len__(self) -> int:
        return len(self.first)

    def take(self, pairs: np.ndarray) -> PairLikelihood:
        """The likelihood of some of the pairs, on the same record and level."""
        taken = copy.copy(self)
        taken.first, taken.second = self.first[pairs], self.second[pairs]
        taken.counts, taken.log_jacobians = self.counts[pairs], self.log_jacobians[pairs]
        return taken

    def with_shape(self, shape: np.ndarray | float) -> PairLikelihood:
        """The likelihood at other raw values of the family's own parameters, such as log df."""
        other = copy.copy(self)
        other.process = self.process.with_raw(np.atleast_1d(shape))
        return other

    def nudged(self, k: int, step: float) -> PairLikelihood:
        """The likelihood with the family's k-th parameter moved by `step`."""
        shape = self.process.raw_values()
        return self.with_shape(shape + step * (np.arange(len(shape)) == k))

    def shape_slope(self, k: int, gamma: np.ndarray) -> np.ndarray:
        """The total's derivative by the family's k-th parameter."""
        below, above = (self.nudged(k, step)(gamma).sum() for step in (-_NUDGE, _NUDGE))
        return (above - below) / (2 * _NUDGE)

    def __call__(self, gamma: np.ndarray) -> np.ndarray:
        """A value a pair. Leading axes of `gamma` hold several guesses for each pair."""
        if self.record.level == 0 and self.device.type == "cpu":
            pairs = self.first, self.second, self._tensor(gamma).numpy()
            if (whole := self.process.summed_log_density(self.record.values, *pairs)) is not None:
                return (-whole - self.log_jacobians).reshape(np.shape(gamma))
        guesses = self._tensor(gamma)
        found = self._censored(guesses).cpu().numpy() * self.counts[:, 0] - self.log_jacobians
        for chunk, places, terms in self._terms(guesses):
            sums = terms.new_zeros(len(terms), chunk.stop - chunk.start)
            found[:, chunk] += sums.index_add_(1, places[0], terms).cpu().numpy()
        return found.reshape(np.shape(gamma))

    def by_block(self, gamma: np.ndarray, blocks: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For one chunk of pairs after another, values by (guess, pair, block).

        They are on the process's own scale, without `log_jacobians`. `blocks` numbers each time's
        block from 0.
        """
        guesses, n_blocks = self._tensor(gamma), int(blocks.max()) + 1
        censored, block_of = self._censored(guesses), torch.tensor(blocks, device=self.device)
        for chunk, (pair, time), terms in self._terms(guesses):
            sums = terms.new_zeros(len(terms), chunk.stop - chunk.start, n_blocks)
            if self.record.level > 0:  # Count every time as censored, then put the rest right.
                sums += censored[:, chunk, None] * self._observed(chunk, block_of, n_blocks)
                terms = terms - censored[:, chunk][:, pair]
            sums.view(len(sums), -1).index_add_(1, pair * n_blocks + block_of[time], terms)
            yield chunk, sums.cpu().numpy()

    def by_value(self, gamma: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The slopes of `weights.T @ self(gamma)` by each log value, as (site, time, column).

        A site's censored times together hold the slope by its own threshold.
        """
        guess, values = self._tensor(gamma), self.record.values
        slopes = np.zeros((values.size, weights.shape[1]))
        sums = torch.from_numpy(slopes)
        for chunk, single, places, x, y in self._points():
            at = guess[0, chunk].index_select(0, places[0])
            pair, time = places.cpu().numpy()
            pair = pair + chunk.start
            i, j = self.first[pair], self.second[pair]
            leads = values[i, time] > 0
            here = self._log_terms(x, y, at, single)
            for site, moved in [
                (np.where(leads, i, j), self._log_terms(x * _STRETCH, y, at, single)),
                (np.where(leads, j, i), self._log_terms(x, y * _STRETCH, at, single)),
            ]:
                change = (here - moved).cpu()[:, None] * torch.from_numpy(weights[pair])
                sums.index_add_(0, torch.from_numpy(site * values.shape[1] + time), change)
        slopes = slopes.reshape(*values.shape, weights.shape[1])
        if self.record.level > 0:
            each = (self._censored(guess, _STRETCH) - self._censored(guess))[0].cpu().numpy()
            by_pair = (each * self.counts[:, 0])[:, None] * weights
            censored_time = (values < 0).argmax(axis=1)
            for site in (self.first, self.second):
                np.add.at(slopes, (site, censored_time[site]), by_pair)
        return slopes / np.log(_STRETCH)

    def _tensor(self, gamma: np.ndarray) -> Tensor:
        floored = np.maximum(np.atleast_2d(gamma), SMALLEST_GAMMA, dtype=float)
        return torch.from_numpy(floored).to(self.device)

    def _censored(self, gamma: Tensor, stretch: float = 1.0) -> Tensor:
        if self.record.level == 0:
            return torch.zeros_like(gamma)
        level = gamma.new_tensor(self.record.level)
        return -self.process.log_cdf(stretch * level, level, gamma)

    def _observed(self, chunk: slice, block_of: Tensor, n_blocks: int) -> Tensor:
        if self.record.complete:
            return torch.bincount(block_of)
        counts = (~torch.add(*self._ends(chunk)).isnan()).double()
        return counts.new_zeros(len(counts), n_blocks).index_add_(1, block_of, counts)

    def _ends(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """The record at the pairs' first sites and at their second, each by (pair, time)."""
        ends = self.first[chunk], self.second[chunk]
        if self.device.type == "cpu":
            first, second = (torch.from_numpy(self.record.values[end]) for end in ends)
        else:
            values = self.record.on(self.device)
            first, second = (values[torch.tensor(end, device=self.device)] for end in ends)
        return first, second

    def _terms(self, gamma: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Chunks of pairs, their terms' (pair, time), and the terms by (guess, term)."""
        for chunk, single, places, x, y in self._points():
            guesses = (guess.index_select(0, places[0]) for guess in gamma[:, chunk])
            terms = torch.stack([self._log_terms(x, y, guess, single) for guess in guesses])
            yield chunk, places, terms.neg_()

    def _points(self) -> Iterator[tuple[slice, int, Tensor, Tensor, Tensor]]:
        for chunk in self._chunks():
            _, single, joint = self.counts[chunk].sum(axis=0).tolist()
            if self.device.type == "cpu":
                found = self.record.terms(self.first[chunk], self.second[chunk], single, joint)
                places, (x, y) = map(torch.from_numpy, found)
            else:
                places, (x, y) = plain_terms(*self._ends(chunk), self.record.level)
            yield chunk, single, places, x, y

    def _log_terms(self, x: Tensor, y: Tensor, gamma: Tensor, single: int) -> Tensor:
        """The first `single` terms have y censored."""
        joint = self.process.log_density(x[single:], y[single:], gamma[single:])
        if not single:
            return joint
        return torch.cat([self.process.log_partial(x[:single], y[:single], gamma[:single]), joint])

    def _chunks(self) -> list[slice]:
        n_times = self.record.values.shape[1]
        if self.device.type != "cpu":  # A device looks at every time of a pair.
            return list(bounded_slices(len(self), n_times, _TERMS_A_GPU_CHUNK))
        size, work = _TERMS_A_CHUNK, self.counts[:, 1:].sum(axis=1) + 1 + n_times // 256
        edges = np.flatnonzero(np.diff(np.cumsum(work) // size, prepend=-1, append=-1)).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


@one_thread()
def holdout_loss(
    model: Model,
    values: np.ndarray,
    sites: Sites,
    first: np.ndarray,
    second: np.ndarray,
    threshold: float | None,
) -> float:
    """The mean negative log-likelihood a pair and time. Lower is better, across families too."""
    likelihood = PairLikelihood(model.process, values, first, second, threshold)
    if not likelihood.counts.any():
        raise InputError("No two of these sites are observed at the same time; give more data.")
    total = likelihood(model.geometry.pairs(sites, first, second)).sum()
    return float(total / likelihood.counts.sum())
