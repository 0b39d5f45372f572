"""Fitting the margins of all sites at once."""

import numpy as np

from tailfield.data.records.observations import Observations
from tailfield.errors import InputError
from tailfield.estimators.margins.maxima import fit_gev
from tailfield.estimators.margins.site_warnings import cautions
from tailfield.estimators.margins.tails import default_tail_level, fit_gpd
from tailfield.feedback import some_of
from tailfield.models.margins import MARGINS, Margins, RankMargins


def fit_margins(
    observations: Observations,
    kind: str,
    *,
    tail_level: float | None = None,
    seasonal: bool = False,
    smooth: bool = False,
) -> tuple[Margins, tuple[str, ...]]:
    """Margins of the kind `gpd`, `gev` or `rank`, and warnings that name each fallback.

    `tail_level` is the quantile at which a GPD tail starts. `seasonal` and `smooth` are for the
    GEV: harmonic terms by month, and Max-and-Smooth over space.
    """
    if kind not in MARGINS:
        raise InputError(f"There are no margins {kind!r}; use {', '.join(MARGINS)}.")
    if (empty := np.isnan(observations.values).all(axis=0)).any():
        names = some_of(observations.sites.names[empty].tolist())
        raise InputError(f"There are no values at {names}; leave those sites out.")
    margins: Margins
    if kind == "gev":
        margins = fit_gev(observations, seasonal, smooth)
    elif kind == "gpd":
        margins = fit_gpd(observations, tail_level or default_tail_level(observations))
    else:
        margins = RankMargins.of(observations.values, observations.sites.names)
    return margins, cautions(observations.values, margins)
