"""The extremal index θ, episodes over exceedances, by the K-gaps likelihood.

Let T be the time from one exceedance to the next, S = max(T − K, 0), and q the share of times
that exceed. Then S is 0 with chance 1 − θ, and otherwise qS is exponential with rate θ, so

    log L = N₀ log(1 − θ) + 2 N₁ log θ − θ Σ qS,

where N₀ of the S are zero and N₁ are not. The two waits at the record's ends are censored, and
each adds ½ to N₁.
"""

import numpy as np


def gap_terms(times: np.ndarray, length: int, run: int) -> np.ndarray:
    """What each exceedance adds to N₀, N₁ and Σ qS, as rows. `times` rise, from 0 up to `length`,
    and `run` is K. An exceedance bears the wait before it, and the last also the wait after it."""
    if not len(times):
        return np.zeros((3, 0))
    share = len(times) / length
    waits = np.maximum(np.diff(times, prepend=0, append=length - 1) - run, 0)
    terms = np.array([waits == 0, waits > 0, share * waits], dtype=float)
    terms[:2, [0, -1]] *= [[0], [0.5]]
    terms[:, -2] += terms[:, -1]
    return terms[:, :-1]


def extremal_index(sums: np.ndarray) -> np.ndarray:
    """The θ of greatest likelihood, from N₀, N₁ and Σ qS along the first axis."""
    within, between, waited = sums
    b = within + 2 * between + waited
    return 4 * between / (b + np.sqrt((b**2 - 8 * between * waited).clip(0))).clip(1e-300)
