"""Filling what a spec leaves open from the data."""

import math
from typing import Any

from tailfield.data.records.calendar import looks_like_maxima
from tailfield.data.records.observations import Observations
from tailfield.data.space.pairs import sample_size
from tailfield.estimators.margins.tails import default_tail_level
from tailfield.estimators.spec import PARETO_METHODS, FitSpec
from tailfield.models.processes import PROCESSES
from tailfield.models.warps.deep import unit_names

MOST_DENSE_SITES = 2000
_LARGE_SCALE_PAIRS = 200_000
_MOST_SITES_FOR_20_NEIGHBOURS = 30_000
_WANTED_EVENTS = 60


def resolve(spec: FitSpec, data: Observations) -> FitSpec:
    """The spec with its defaults chosen. A resolved spec resolves to itself."""
    spec = _fill(spec, process=_process(spec, data))
    spec = _fill(spec, margins=_margins(spec, data))
    if spec.margins == "gpd" and spec.tail_level is None:
        spec = spec.replace(tail_level=default_tail_level(data))
    if PROCESSES[str(spec.process)].correlated:
        spec = _fill(spec, correlation="powexp")
    if spec.process != "r-pareto":
        return _fill(spec, method="pairwise")
    simulated = data.attrs.get("process") == "r-pareto" and spec.margins == "none"
    risk = data.attrs.get("risk") if simulated else None
    spec = _fill(spec, threshold=0.0 if simulated else default_threshold(len(data)), risk=risk)
    spec = _fill(spec, **_pareto_method(spec, len(data.sites)))
    spec = _fill(spec, risk="sum" if spec.method == "spectral" else "max")
    if spec.warp not in ("none", "spline") and "rbf2" in unit_names(spec.warp):
        spec = _fill(spec, ridge=_ridge(spec, len(data.sites)))
    return spec


def describe(spec: FitSpec) -> str:
    """The spec as the options that would give it."""
    plain, words = FitSpec().options(), []
    for name, value in spec.options().items():
        flag = name.replace("_", "-")
        if isinstance(value, bool) and value != plain.get(name):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, dict | list):
            words.append(f"--{flag} ({len(value)} given)")
        elif value != plain.get(name):
            words.append(f"--{flag} {value:g}" if isinstance(value, float) else f"--{flag} {value}")
    return " ".join(words)


def are_maxima(spec: FitSpec, data: Observations) -> bool:
    if spec.maxima is not None:
        return spec.maxima
    if (process := data.attrs.get("process")) in PROCESSES:
        return process != "r-pareto"
    return spec.margins == "gev" or spec.seasonal or looks_like_maxima(data)


def default_threshold(times: int) -> float:
    """0.95, or lower where that would leave few events."""
    return round(min(max(1 - _WANTED_EVENTS / times, 0.7), 0.95), 2)


def _fill(spec: FitSpec, **defaults: Any) -> FitSpec:
    return spec.replace(**{k: v for k, v in defaults.items() if getattr(spec, k) is None})


def _process(spec: FitSpec, data: Observations) -> str:
    if spec.method in PARETO_METHODS or any([spec.risk, spec.vecchia, spec.cep]):
        return "r-pareto"
    if spec.correlation is not None:
        return "schlather"
    if spec.regional:
        return "brown-resnick"
    if spec.method != "pairwise" and not are_maxima(spec, data):
        return "r-pareto"
    simulated = str(data.attrs.get("process"))
    return simulated if simulated in PROCESSES and simulated != "r-pareto" else "brown-resnick"


def _margins(spec: FitSpec, data: Observations) -> str:
    if spec.seasonal or spec.smooth_margins:
        return "gev"
    if spec.tail_level is not None:
        return "gpd"
    if data.attrs.get("scale") == PROCESSES[str(spec.process)].scale:
        return "none"
    if spec.process == "r-pareto" or (spec.threshold and not are_maxima(spec, data)):
        return "gpd"
    return "gev" if are_maxima(spec, data) else "rank"


def _pareto_method(spec: FitSpec, sites: int) -> dict[str, Any]:
    """WLS is robust. With many sites it samples pairs, or yields to Vecchia on exact data."""
    wants_pairs = any([spec.pairs, spec.pair_sampling, spec.max_distance, spec.cep])
    factored = "spectral" if (spec.risk or "sum").split(":")[0] == "site" else "gsm"
    factored = "spectral" if spec.risk in (None, "sum") else factored
    if spec.vecchia is not None:
        return {"method": factored}
    if spec.method is not None or sites <= MOST_DENSE_SITES:
        return {"method": "wls"}
    if spec.margins == "none" and not wants_pairs:
        # Ten neighbours bias the likelihood's smoothness by −0.005; twenty cost 2.5 times as much.
        roomy = factored == "spectral" and sites <= _MOST_SITES_FOR_20_NEIGHBOURS
        return {"method": factored, "vecchia": 20 if roomy else 10}
    return {"method": "wls", "pairs": _LARGE_SCALE_PAIRS}


def _ridge(spec: FitSpec, sites: int) -> float:
    """The paper's weights (§3.2): 3 at 800 sites, 100 at 2,000. WLS sums over pairs, so there the
    first is scaled by their number."""
    if spec.method != "wls":
        return 3.0 if sites <= 1000 else 100.0
    used = sample_size(spec.pairs, math.comb(sites, 2))
    return float(f"{max(3 * used / (800 * 799 / 2), 0.1):.2g}")
