"""The compiled sums over events of `vecchia`, where x is log z by (site, event)."""

import numpy as np
from numba import njit


@njit(cache=True, fastmath={"reassoc", "contract"})
def block_moments(
    x: np.ndarray, members: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, sums and sums of products over each block's complete events.

    They are taken about the block's own site, which w ignores, to keep rounding small.
    """
    count, width = members.shape
    counts, sums = np.zeros(count), np.zeros((count, width))
    products = np.zeros((count, width, width))
    local = np.empty((width, x.shape[1]))
    for i in range(count):
        whole = 0
        for t in range(x.shape[1]):
            total = 0.0
            for a in range(1, sizes[i]):
                local[a, whole] = x[members[i, a], t] - x[members[i, 0], t]
                total += local[a, whole]
            whole += total == total
        counts[i] = whole
        for a in range(1, sizes[i]):
            sums[i, a] = local[a, :whole].sum()
            for b in range(1, a + 1):
                total = 0.0
                for t in range(whole):
                    total += local[a, t] * local[b, t]
                products[i, a, b] = products[i, b, a] = total
    return counts, sums, products


@njit(cache=True)
def whole_scores(x: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where a site's score is known: at the events with no gap in any block that holds the site."""
    whole = np.ones(x.shape, np.bool_)
    for i in range(len(members)):
        for a in range(sizes[i]):
            for t in range(x.shape[1]):
                if np.isnan(x[members[i, a], t]):
                    for b in range(sizes[i]):
                        whole[members[i, b], t] = False
    return whole


@njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def score_pass(
    x: np.ndarray,
    k: np.ndarray,
    c2: np.ndarray,
    members: np.ndarray,
    root: int,
    w: np.ndarray,
    variances: np.ndarray,
    shifts: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The score, and its gradient by w, σ² and μ."""
    (count, width), times = members.shape, x.shape[1]
    g, scaled, diagonal = np.full(x.shape, -1.0), np.empty((count, times)), np.zeros(len(x))
    g[root] -= 1
    for i in range(count):
        residual = scaled[i]
        residual[:] = shifts[i] / variances[i]
        for a in range(width):
            values, weight = x[members[i, a]], w[i, a] / variances[i]
            for t in range(times):
                residual[t] += weight * values[t]
        for a in range(width):
            scores, weight = g[members[i, a]], w[i, a]
            diagonal[members[i, a]] += weight * weight / variances[i]
            for t in range(times):
                scores[t] -= weight * residual[t]
    value, mass = 0.0, np.zeros(len(x))
    for j in range(len(x)):
        scores, linear, square, total = g[j], k[j], c2[j], 0.0
        for t in range(times):
            value += (linear[t] + square[t] * (scores[t] / 2 - 1)) * scores[t]
            total += square[t]
            scores[t] = linear[t] + square[t] * (scores[t] - 1)  # From here on g holds ∂L/∂g.
        value, mass[j] = value - total * diagonal[j], total
    by_w, by_variance, by_shift = np.empty_like(w), np.zeros(count), np.empty(count)
    pulled = np.empty(times)
    for i in range(count):
        residual = scaled[i]
        pulled[:] = 0.0
        for a in range(width):
            slopes, weight = g[members[i, a]], w[i, a] / variances[i]
            for t in range(times):
                pulled[t] += weight * slopes[t]
        for a in range(width):
            slopes, values, total = g[members[i, a]], x[members[i, a]], 0.0
            for t in range(times):
                total += slopes[t] * residual[t] + pulled[t] * values[t]
            weight = w[i, a] / variances[i]
            by_w[i, a] = -total - 2 * mass[members[i, a]] * weight
            by_variance[i] += mass[members[i, a]] * weight * weight
        along = total = 0.0
        for t in range(times):
            along, total = along + pulled[t] * residual[t], total + pulled[t]
        by_variance[i], by_shift[i] = by_variance[i] + along, -total
    return value, by_w, by_variance, by_shift
