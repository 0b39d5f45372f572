"""The kinds of margins, each fitted at all sites at once."""

from typing import Any, Literal, cast

import numpy as np
import xarray as xr

from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.errors import InputError
from tailfield.estimators.margins.trend import TrendMargins, with_trend_defaults
from tailfield.estimators.spec import FitSpec
from tailfield.feedback import some_of
from tailfield.models.gauges import Gauges
from tailfield.models.margins import Margins
from tailfield.registries import MARGINS


def fit_margins(
    observations: Observations,
    kind: str,
    *,
    tail_level: float | None = None,
    seasonal: bool = False,
    smooth: bool = False,
    trend: Literal["none", "shift", "scale"] | None = None,
    covariate: Any = None,
    site_covariate: tuple[str, ...] | None = None,
) -> tuple[Margins, tuple[str, ...]]:
    """Margins of the kind `gpd`, `gev` or `rank`, and warnings that name each fallback.

    `tail_level` is the quantile at which a GPD tail starts. `seasonal` gives the GEV harmonic
    terms by month, and `smooth` pools either over space. The rest are the options of `fit`.
    """
    options = {"tail_level": tail_level, "seasonal": seasonal, "smooth_margins": smooth}
    spec = FitSpec(margins=kind, trend=trend, covariate=covariate, site_covariate=site_covariate)
    spec = spec.replace(**{k: options[k] for k in options if k in MARGINS[kind].options})
    margins = cast(Margins, margins_for(observations, spec))
    return margins, margins.cautions(observations.values)


def margins_for(data: Observations, spec: FitSpec) -> Margins | None:
    """The spec's margins, or None for data on the process's own scale."""
    if spec.own_scale:
        return None
    if (empty := np.isnan(data.values).all(axis=0)).any():
        names = some_of(data.sites.shown[empty].tolist())
        raise InputError(f"There are no values at {names}; leave those sites out.")
    if not spec.trending and (spec.covariate or spec.climate) is not None:
        flag = "--covariate" if spec.covariate else "--climate"
        raise InputError(f"{flag} belongs to a trend; add --trend shift or --trend scale.")
    spec = with_trend_defaults(spec, data)
    kind = TrendMargins if spec.trending else MARGINS[spec.margins]
    return _placed(kind.fit(data, spec), data.sites, spec)


def margin_metrics(margins: Margins | None) -> dict[str, float]:
    """Such as `slope`, `slope_low` and `slope_high`."""
    shared = margins.coefficients() if margins else {}
    ends = ("", "_low", "_high")
    return {name + end: x for name in shared for end, x in zip(ends, shared[name], strict=True)}


def restore_margins(kind: str, parameters: xr.Dataset, sites: Sites, spec: FitSpec) -> Margins:
    """The margins whose `parameters` were stored."""
    wrapper = TrendMargins if "trend" in parameters.attrs else MARGINS[kind]
    return _placed(wrapper(parameters), sites, spec)


def _placed(margins: Margins, sites: Sites, spec: FitSpec) -> Margins:
    margins.gauges = Gauges(sites, spec.site_covariate or ())
    return margins
