"""A frozen, validated description of a fit."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, model_validator

from tailfield.errors import InputError
from tailfield.estimators.settings import Settings
from tailfield.models.model import make_variogram
from tailfield.models.risks import Risk
from tailfield.models.warps.deep import unit_names

PARETO_METHODS = ("wls", "gsm", "spectral")


class FitSpec(Settings):
    """Each field is the `fit` option of that name. None is chosen from the data."""

    process: str | None = None
    method: Literal["wls", "gsm", "spectral", "pairwise"] | None = None
    correlation: str | None = None
    maxima: bool | None = None

    margins: Literal["gpd", "gev", "rank", "none"] | None = None
    tail_level: float | None = Field(default=None, gt=0, lt=1)
    seasonal: bool = False
    smooth_margins: bool | None = None

    threshold: float | None = Field(default=None, ge=0, lt=1)
    risk: str | None = None
    vecchia: int | None = Field(default=None, ge=1, le=100)
    cep: Literal["tail", "paper"] | None = None

    pairs: float | None = Field(default=None, gt=0)
    pair_sampling: Literal["stratified", "simple"] | None = None
    max_distance: float | None = Field(default=None, gt=0)
    block: str | None = None

    warp: str = "none"
    ridge: float | None = Field(default=None, ge=0)
    spline_objective: Literal["chi", "chi-inverted", "correlation", "smith"] | None = None
    anchors: int | tuple[str, ...] | None = None

    regions: int | None = Field(default=None, ge=1)
    region_labels: dict[str, str] | None = None
    partition: Literal["grid", "kmeans"] | None = None
    penalty: Literal["lasso", "ridge"] | None = None
    folds: int | None = Field(default=None, ge=1, le=20)
    merge: bool = True
    move_borders: bool = True

    max_steps: int = Field(default=1000, ge=1)
    seed: int = Field(default=0, ge=0)
    device: Literal["auto", "cpu", "cuda"] = "auto"

    def replace(self, **changes: Any) -> FitSpec:
        return FitSpec(**(self.model_dump() | changes))

    def options(self) -> dict[str, Any]:
        """What is set, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def regional(self) -> bool:
        return self.regions is not None or self.region_labels is not None

    @property
    def varying(self) -> bool:
        """Whether dependence may change across the map, and not just by direction."""
        return self.regional or self.warp not in ("none", "linear")

    @property
    def risk_site(self) -> str | None:
        """The site that defines events, which every subset of sites must keep."""
        return self.risk and Risk.parse(self.risk).site

    @model_validator(mode="after")
    def _check(self) -> FitSpec:
        if self.process is not None:
            make_variogram(self.process, self.correlation, 1.0, 1.0)
        if self.risk is not None:
            Risk.parse(self.risk)
        if self.warp not in ("none", "spline"):
            unit_names(self.warp)
        for broken, sentence in [
            *_method_rules(self),
            *_geometry_rules(self),
            *_margin_rules(self),
        ]:
            if broken:
                raise InputError(sentence)
        return self


def _given(*values: object) -> bool:
    return any(value is not None for value in values)


def _method_rules(spec: FitSpec) -> list[tuple[bool, str]]:
    pareto = spec.process == "r-pareto" or spec.method in PARETO_METHODS
    pairwise = spec.process not in (None, "r-pareto") or spec.method == "pairwise"
    risk = Risk.parse(spec.risk or "sum")
    return [
        (
            pareto and pairwise,
            f"--method {spec.method} does not fit {spec.process}; use wls, gsm or spectral for "
            "r-pareto, and pairwise for the other processes.",
        ),
        (
            pairwise and _given(spec.risk, spec.cep),
            "--risk and --cep belong to r-pareto; leave them out, or use --process r-pareto.",
        ),
        (
            spec.vecchia is not None and (pairwise or spec.method == "wls"),
            "--vecchia approximates gsm and spectral only; use one of those, or leave it out.",
        ),
        (
            spec.cep is not None and spec.method not in (None, "wls"),
            "--cep belongs to --method wls; use that, or leave it out.",
        ),
        (
            spec.method == "spectral" and risk.site is None and risk.power != 1,
            f"The spectral likelihood is wrong for the risk {spec.risk}; "
            "use --method gsm, or the sum or a site as the risk.",
        ),
        (
            (spec.method in ("gsm", "spectral") or spec.vecchia is not None)
            and _given(spec.pairs, spec.pair_sampling, spec.max_distance),
            "--pairs, --pair-sampling and --max-distance belong to --method pairwise and wls; "
            "for many sites with gsm or spectral use --vecchia alone.",
        ),
        (
            pareto and spec.maxima is True,
            "r-pareto models threshold events, not block maxima; use --process brown-resnick.",
        ),
    ]


def _geometry_rules(spec: FitSpec) -> list[tuple[bool, str]]:
    regional_options = _given(spec.penalty, spec.partition, spec.folds)
    regional_families = (None, "brown-resnick", "inverted-brown-resnick")
    return [
        (
            spec.warp != "spline" and _given(spec.spline_objective, spec.anchors),
            "--anchors and --spline-objective belong to the spline; add --warp spline.",
        ),
        (
            spec.ridge is not None and spec.warp in ("none", "linear", "spline"),
            "--ridge penalises deep warps; add --warp arch2 or arch4, or leave it out.",
        ),
        (
            spec.regional and spec.warp != "none",
            "Regions and a warp are two geometries; give --regions or --warp, not both.",
        ),
        (
            spec.regions is not None and spec.region_labels is not None,
            "Give --regions or --region-labels as the starting partition, not both.",
        ),
        (
            spec.regional
            and (spec.process not in regional_families or spec.method in PARETO_METHODS),
            "Regions need --method pairwise, with --process brown-resnick or its inverted form.",
        ),
        (
            not spec.regional and (regional_options or not (spec.merge and spec.move_borders)),
            "--penalty, --partition, --folds, --no-merge and --no-move-borders belong to regions; "
            "add --regions N.",
        ),
    ]


def _margin_rules(spec: FitSpec) -> list[tuple[bool, str]]:
    return [
        (
            bool(spec.seasonal or spec.smooth_margins) and spec.margins not in (None, "gev"),
            "--seasonal and --smooth-margins are forms of the GEV; use --margins gev.",
        ),
        (
            spec.tail_level is not None and spec.margins not in (None, "gpd"),
            "--tail-level is where the GPD tail starts; use it with --margins gpd.",
        ),
    ]
