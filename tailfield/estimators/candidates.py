"""The models that an analysis compares."""

from typing import Any

from tailfield.data.records.observations import Observations
from tailfield.estimators.defaults import MOST_DENSE_SITES, resolve
from tailfield.estimators.fitting import can_warp
from tailfield.estimators.spec import FitSpec

_FEWEST_FOR_LINEAR, _FEWEST_FOR_DEEP, _FEWEST_FOR_FINE, _FEWEST_FOR_REGIONS = 8, 20, 50, 100
_MOST_FOR_SPLINE = 400
_SITES_A_REGION, _MOST_REGIONS = 16, 100
_PAIRS_ON_MANY_SITES = 20_000  # An analysis makes some fifty fits, and more pairs gain little.


def candidates(given: FitSpec, data: Observations) -> dict[str, FitSpec]:
    """Resolved specs by name, `stationary` first. Each needs sites enough to be told apart."""
    base, count = resolve(given, data), len(data.sites)
    changes: dict[str, dict[str, Any]] = {"stationary": {}}
    if base.process != "r-pareto" and given.process is None and given.correlation is None:
        if base.process != "inverted-brown-resnick":
            base = base.replace(process="brown-resnick", correlation=None)
            changes |= {name: {"process": name} for name in ("schlather", "extremal-t")}
        if base.process == "brown-resnick" and can_warp(data, "linear"):
            changes["smith"] = {"process": "smith"}
    warps = _warps(base, count) if can_warp(data, "linear") else []
    changes |= {warp: {"warp": warp} for warp in warps}
    if "extremal-t" in changes:
        changes |= {f"extremal-t {w}": {"process": "extremal-t", "warp": w} for w in warps[:1]}
    if str(base.process).endswith("brown-resnick") and count >= _FEWEST_FOR_REGIONS:
        side = int(min(count / _SITES_A_REGION, _MOST_REGIONS) ** 0.5 + 0.5)
        changes["regions"] = {"regions": side * side}
    specs = {name: resolve(base.replace(**change), data) for name, change in changes.items()}
    return {name: _on_fewer_pairs(spec, count) for name, spec in specs.items()}


def _on_fewer_pairs(spec: FitSpec, count: int) -> FitSpec:
    """Regions choose their own pairs, and the user may have chosen too."""
    chosen = spec.regional or spec.pairs or spec.max_distance
    if count <= MOST_DENSE_SITES or spec.method != "pairwise" or chosen:
        return spec
    return spec.replace(pairs=_PAIRS_ON_MANY_SITES)


def _warps(base: FitSpec, count: int) -> list[str]:
    thresholded = base.process == "r-pareto" or bool(base.threshold)
    allowed = {
        "linear": count >= _FEWEST_FOR_LINEAR and base.process != "smith",
        "arch3": count >= _FEWEST_FOR_DEEP,
        "arch1": count >= _FEWEST_FOR_DEEP and thresholded,
        "arch2": count >= _FEWEST_FOR_FINE and thresholded,
        "spline": _FEWEST_FOR_DEEP <= count <= _MOST_FOR_SPLINE and thresholded,
    }
    return [warp for warp, wanted in allowed.items() if wanted]
