"""A test of whether dependence differs between regions at all."""

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.stats import rankdata

from tailfield.data.sites import Sites
from tailfield.estimators.regions.graph import nearest_pairs

_NEIGHBOURS = 8
_FLIPS = 999
_CHUNK = 2**21


def stationarity_p_value(
    values: np.ndarray,
    sites: Sites,
    labels: np.ndarray,
    blocks: np.ndarray | None = None,
    threshold: float | None = None,
    seed: int = 0,
) -> float:
    """The p-value of "close pairs with the same lag are equally dependent in every region".

    At each time, the madogram terms |F_i − F_j| of close pairs are regressed on a smooth function
    of the lag, and the residuals are summed by region. Under stationarity those sums have mean
    zero, whatever the variogram, and are independent between blocks of time, however they depend
    on each other in space. Their squared z-scores are added up, and compared with what random
    signs for the blocks give. `labels` must not have been chosen from the values.
    """
    sums = _residual_sums(values, sites, labels, threshold or 0.0)
    if blocks is not None:
        block = np.unique(blocks, return_inverse=True)[1]
        sums = np.column_stack([np.bincount(block, column) for column in sums.T])
    sums = sums / np.linalg.norm(sums, axis=0).clip(1e-9)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (_FLIPS, len(sums)))
    flipped = np.linalg.norm(signs @ sums, axis=1)
    as_large = np.sum(flipped >= np.linalg.norm(sums.sum(axis=0)) - 1e-9)
    return float((1 + as_large) / (1 + _FLIPS))


def _residual_sums(
    values: np.ndarray, sites: Sites, labels: np.ndarray, floor: float
) -> np.ndarray:
    """A row a time and a column a region. A pair counts in the regions of both its sites."""
    pairs = nearest_pairs(sites, _NEIGHBOURS)
    levels = rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(axis=0) + 1)
    levels = np.maximum(levels, floor)
    basis = _lag_basis(sites, pairs)
    columns = np.tile(np.arange(pairs.shape[1]), 2)
    membership = sparse.csr_array((np.ones(pairs.size), (labels[pairs].ravel(), columns)))
    sums = []
    for rows in np.array_split(levels, min(len(levels), 1 + len(levels) * pairs.size // _CHUNK)):
        terms = np.abs(rows[:, pairs[0]] - rows[:, pairs[1]])
        residuals = terms - terms @ basis @ basis.T
        for row in np.flatnonzero(np.isnan(terms).any(axis=1)):
            residuals[row] = _residuals_with_gaps(terms[row], basis)
        sums.append(residuals @ membership.T)
    return np.vstack(sums)


def _residuals_with_gaps(terms: np.ndarray, basis: np.ndarray) -> np.ndarray:
    seen, residuals = np.isfinite(terms), np.zeros(len(terms))
    if seen.any():
        residuals[seen] = terms[seen] - basis[seen] @ np.linalg.lstsq(basis[seen], terms[seen])[0]
    return residuals


def _lag_basis(sites: Sites, pairs: np.ndarray) -> np.ndarray:
    """Orthonormal columns for a cubic in log distance, and for geometric anisotropy."""
    start, end = sites.planar()[pairs]
    angle = 2 * np.arctan2(*(end - start).T)
    length = np.log(sites.distances(*pairs).clip(1e-300))
    length = (length - length.mean()) / max(length.std(), 1e-6)
    powers = [length**k for k in range(4)]
    turning = [wave(angle) * power for wave in (np.cos, np.sin) for power in powers[:2]]
    return orth(np.column_stack([*powers, *turning]), rcond=1e-6)
