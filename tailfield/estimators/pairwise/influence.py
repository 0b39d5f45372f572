"""What estimating the margins adds to each time's gradient (Genest, Ghoudi and Rivest 1995).

Time t moves site i's empirical distribution function by (1{U_ti ≤ u} − u) / n, and so moves the
gradient S by Σ_s (∂S/∂U_si)(1{U_ti ≤ U_si} − U_si) / n. Fitted GEV and GPD margins are treated as
if they were ranks.
"""

from collections.abc import Sequence

import numpy as np

from tailfield.estimators.pairwise.axis import from_axis
from tailfield.estimators.pairwise.censoring import CensoredValues
from tailfield.estimators.pairwise.likelihood import PairLikelihood
from tailfield.models.scales import SCALES, from_survival

_STEP = 1e-3
_FEWEST_PAIRS = 500
_PAIRS_A_SITE = 8


def margin_influence(
    likelihood: PairLikelihood, place: np.ndarray, jacobian: np.ndarray, shapes: Sequence[int]
) -> np.ndarray:
    """By (time, parameter). `jacobian` holds the derivatives of the pairs' `place` on the axis.

    Where pairs are many, the sum takes every k-th of them in order of γ, each with the weight k.
    """
    process, n_sites = likelihood.process, len(likelihood.record.values)
    stride = max(1, len(likelihood) // max(_FEWEST_PAIRS, _PAIRS_A_SITE * n_sites))
    pairs = np.argsort(place, kind="stable")[stride // 2 :: stride]
    some, gamma = likelihood.take(pairs), from_axis(place[pairs], process)
    weights = np.column_stack([jacobian[pairs], np.ones(len(pairs))]) * len(place) / len(pairs)
    here = some.by_value(gamma, weights)
    moved = [some.by_value(from_axis(place[pairs] + _STEP, process), weights[:, :-1])]
    moved += [some.nudged(k, _STEP).by_value(gamma, weights[:, -1:]) for k in shapes]
    columns = np.minimum(np.arange(jacobian.shape[1] + len(shapes)), jacobian.shape[1])
    slopes = (np.concatenate(moved, axis=2) - here[..., columns]) / _STEP
    return _through_ranks(likelihood.record, process.scale, slopes)


def _through_ranks(record: CensoredValues, scale: str, slopes: np.ndarray) -> np.ndarray:
    influence = np.zeros(slopes.shape[1:])
    for values, by_log_value in zip(record.values, slopes, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        if not len(seen):
            continue
        levels, group = np.unique(np.maximum(values[seen], record.level), return_inverse=True)
        totals = np.zeros((len(levels), slopes.shape[2]))
        np.add.at(totals, group, by_log_value[seen])
        # No rank lies beyond these ends, where a fitted margin's density may vanish.
        ends = from_survival(np.array([len(seen), 1]) / (len(seen) + 1), scale)
        held = levels.clip(*ends)
        by_probability = totals / (held * np.exp(SCALES[scale].log_density(held)))[:, None]
        from_here_up = np.cumsum(by_probability[::-1], axis=0)[::-1][group]
        influence[seen] += (from_here_up - from_here_up.mean(axis=0)) / len(seen)
    return influence
