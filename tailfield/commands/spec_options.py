"""The options that make a FitSpec. Each field is the spec's field of that name."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tailfield.commands.options import Device, Seed, option
from tailfield.feedback import one_of
from tailfield.registries import FAMILIES, MARGINS, METHODS

if TYPE_CHECKING:
    from tailfield.data.space.sites import Sites


_model, _margins, _estimation, _geometry = (
    partial(option, panel=panel) for panel in ("Model", "Margins", "Estimation", "Geometry")
)


@dataclass(frozen=True)
class MarginOptions:
    maxima: bool | None = _margins("Whether the rows are block maxima.", "from the data")
    margins: str | None = _margins(
        f"{one_of(MARGINS)}; or none, if on the process's own scale.", "gev for maxima, else gpd"
    )
    tail_level: float | None = _margins(
        "The quantile level at which the GPD tail starts.", "from the record's length"
    )
    seasonal: bool = _margins("Give the GEV yearly harmonics, for monthly maxima.", default=False)
    smooth_margins: bool | None = _margins(
        "Pool the GEV's or the GPD's parameters over space.", "with --seasonal; tried by `analyze`"
    )
    trend: str | None = _margins(
        "none; shift, as for temperature; or scale, as for rain, wind and flow.",
        "none; tested by `analyze`",
    )
    covariate: Path | None = _margins(
        "A table by year or date, whose numeric columns the trend follows.",
        "the year",
        metavar="FILE",
    )
    climate: int | None = _margins(
        "With a trend: the year whose climate levels are for.", "the record's last", metavar="YEAR"
    )


@dataclass(frozen=True)
class ModelOptions(MarginOptions):
    process: str | None = _model(f"{one_of(FAMILIES)}.", "brown-resnick for maxima, else r-pareto")
    method: str | None = _model(
        f"{one_of(METHODS)}; not every one fits every process.",
        "the process's own: wls for r-pareto",
    )
    correlation: str | None = _model(
        "powexp, matern or cauchy, for schlather and extremal-t.", "powexp"
    )
    threshold: float | None = _model(
        "A quantile level. For r-pareto, 0 takes every row as an event; for pairwise it turns "
        "censoring on; for binned it is the lowest level.",
        "0.95 for r-pareto and 0.9 for binned, lower on short records",
    )
    risk: str | None = _model(
        "What makes an event: sum, max, site:NAME or sum:BETA.", "max; sum for spectral"
    )
    nugget: bool | None = _model(
        "Let γ gain a constant between distinct sites, for what is local to each.",
        "none in `fit`; tried by `analyze`",
    )
    site_covariate: list[str] | None = _model(
        "A label of the sites, such as elevation, that enters distances and the margins' maps. "
        "May be repeated.",
        "none in `fit`; `analyze` tries elevation",
        metavar="NAME",
    )
    vecchia: int | None = _estimation(
        "Neighbours a site in the Vecchia form of gsm or spectral.",
        "exact if --method is given; else 10 or 20 past 2,000 sites",
        metavar="M",
    )
    cep: str | None = _estimation(
        "The empirical χ of wls: tail, or paper for the published, biased one.", "tail"
    )
    pairs: float | None = _estimation(
        "Pairs of sites to use: a fraction up to 1, or a count.", "all, while that is cheap"
    )
    pair_sampling: str | None = _estimation("stratified (by distance) or simple.", "stratified")
    max_distance: float | None = _estimation(
        "Use pairs no farther apart, in km or map units.", "any"
    )
    block: str | None = _estimation(
        "Rows that depend on each other, for standard errors and resampling: runs of this many "
        "rows, or the groups of a coordinate.",
        "the data's seasons or years",
        metavar="LENGTH|COORD",
    )
    max_steps: int = _estimation("Most steps of the optimiser in a stage.", default=1000)
    seed: Seed = 0
    device: Device = "auto"


@dataclass(frozen=True)
class GeometryOptions:
    warp: str = _geometry(
        "none, linear, arch1 to arch4, spline, or units such as aw,rbf1,mobius.", default="none"
    )
    ridge: float | None = _geometry(
        "Weight of the penalty on rbf2 units.", "from the number of sites"
    )
    spline_objective: str | None = _geometry("chi, chi-inverted, correlation or smith.", "chi")
    anchors: str | None = _geometry(
        "The spline's anchors: how many, or site names.",
        "a quarter of the sites",
        metavar="N|A,B,C",
    )
    regions: int | None = _geometry(
        "Start from this many regions, and merge.", "no regions", metavar="N"
    )
    region_labels: Path | None = _geometry(
        "Start from a table with the columns site and region.", "no regions", metavar="FILE"
    )
    partition: str | None = _geometry(
        "grid or kmeans, for --regions.", "grid where sites fill a rectangle"
    )
    penalty: str | None = _geometry("lasso or ridge, between neighbouring regions.", "ridge")
    folds: int | None = _geometry(
        "Folds of sites that judge the regions; 1 holds one set out.", "5"
    )
    merge: bool = _geometry("Merge similar regions.", default=True)
    move_borders: bool = _geometry(
        "Then move border sites, and merge regions that differ only by chance.", default=True
    )

    def options(self, sites: "Sites") -> dict[str, Any]:
        from tailfield.data.reading.sources import read_site_column

        options = asdict(self)
        if self.anchors is not None:
            names = [name.strip() for name in self.anchors.split(",")]
            options["anchors"] = int(self.anchors) if self.anchors.isdecimal() else names
        if self.region_labels is not None:
            labels = read_site_column(self.region_labels, "region", sites.names)
            options["region_labels"] = dict(
                zip(sites.names.tolist(), map(str, labels), strict=True)
            )
        return options
