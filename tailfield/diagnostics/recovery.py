"""How near a fitted model comes to a known one."""

import numpy as np
import pandas as pd

from tailfield.data.space.neighbours import spread_subset
from tailfield.data.space.pairs import sample_pairs
from tailfield.data.space.sites import Sites
from tailfield.models.model import Model

_MOST_PAIRS = 100_000
_MOST_PARTNERS = 1000
_FADING_LEVEL = 0.95


def chi_rmse(fitted: Model, truth: Model, sites: Sites) -> float:
    """The root-mean-square error of χ over the pairs of these sites, or a sample of them.

    Where the true dependence fades its limit is 0, so χ is taken at the level 0.95.
    """
    ends = sample_pairs(sites, _MOST_PAIRS, "simple")
    level = _FADING_LEVEL if truth.process.methods and not truth.process.lasting else None
    error = fitted.pair_chi(sites, *ends, level) - truth.pair_chi(sites, *ends, level)
    return float(np.sqrt(np.mean(error**2)))


def warp_recovery(fitted: Model, truth: Model, sites: Sites) -> pd.DataFrame:
    """Each site's `swr` and `sb` (Shao, Richards and Huser 2026, B.4.1).

    With d the warped distances to the other sites over the range, SWR is the root mean square of
    the error of d, and SB its mean, both over the mean true d.
    """
    partners = spread_subset(sites.cartesian(), _MOST_PARTNERS)
    others = len(partners) - np.isin(np.arange(len(sites)), partners)
    true = _profiles(truth, sites, partners)
    error, mean = _profiles(fitted, sites, partners) - true, true.sum(axis=1) / others
    swr, sb = np.sqrt((error**2).sum(axis=1) / others) / mean, error.sum(axis=1) / others / mean
    return pd.DataFrame({"site": sites.names, "swr": swr, "sb": sb})


def _profiles(model: Model, sites: Sites, partners: np.ndarray) -> np.ndarray:
    fields = model.geometry.site_fields(sites)
    plane = (fields["warped_x"] + 1j * fields["warped_y"]) / model.parameters["range"]
    return np.abs(plane[:, None] - plane[partners])
