"""The kinds of margins, each fitted at all sites at once."""

from typing import cast

import numpy as np

from tailfield.data.records.observations import Observations
from tailfield.errors import InputError
from tailfield.estimators.spec import FitSpec
from tailfield.feedback import some_of
from tailfield.models.margins import Margins
from tailfield.registries import MARGINS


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
    options = {"tail_level": tail_level, "seasonal": seasonal, "smooth_margins": smooth}
    spec = FitSpec(margins=kind).replace(
        **{k: options[k] for k in options if k in MARGINS[kind].options}
    )
    margins = cast(Margins, margins_for(observations, spec))
    return margins, margins.cautions(observations.values)


def margins_for(data: Observations, spec: FitSpec) -> Margins | None:
    """The spec's margins, or None for data on the process's own scale."""
    if spec.own_scale:
        return None
    if (empty := np.isnan(data.values).all(axis=0)).any():
        names = some_of(data.sites.names[empty].tolist())
        raise InputError(f"There are no values at {names}; leave those sites out.")
    return MARGINS[spec.margins].fit(data, spec)
