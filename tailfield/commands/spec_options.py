"""The options that make a FitSpec. Each field is the spec's field of that name."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from tailfield.commands.options import Device, Seed

if TYPE_CHECKING:
    from tailfield.data.space.sites import Sites


def _option(panel: str, words: str, default: str | bool, *flags: str, metavar: str = "") -> Any:
    return Option(
        *flags, help=words, show_default=default, rich_help_panel=panel, metavar=metavar or None
    )


@dataclass(frozen=True)
class ModelOptions:
    process: Annotated[
        str | None,
        _option(
            "Model",
            "r-pareto, brown-resnick, inverted-brown-resnick, schlather, smith or extremal-t.",
            "brown-resnick for maxima, else r-pareto",
        ),
    ] = None
    method: Annotated[
        str | None,
        _option(
            "Model",
            "wls, gsm or spectral for r-pareto; else pairwise.",
            "wls, or Vecchia past 2,000 sites with --margins none",
        ),
    ] = None
    correlation: Annotated[
        str | None,
        _option("Model", "powexp, matern or cauchy, for schlather and extremal-t.", "powexp"),
    ] = None
    maxima: Annotated[
        bool | None,
        _option(
            "Model", "Whether the rows are block maxima.", "from the data", "--maxima/--no-maxima"
        ),
    ] = None
    threshold: Annotated[
        float | None,
        _option(
            "Model",
            "A quantile level. For r-pareto, 0 takes every row as an event; for pairwise it turns "
            "censoring on.",
            "0.95 for r-pareto, lower on short records",
        ),
    ] = None
    risk: Annotated[
        str | None,
        _option(
            "Model",
            "What makes an event: sum, max, site:NAME or sum:BETA.",
            "max; sum for spectral",
        ),
    ] = None
    margins: Annotated[
        str | None,
        _option(
            "Margins",
            "gpd, gev, rank, or none if on the process's own scale.",
            "gev for maxima, else gpd",
        ),
    ] = None
    tail_level: Annotated[
        float | None,
        _option(
            "Margins",
            "The quantile level at which the GPD tail starts.",
            "from the record's length",
        ),
    ] = None
    seasonal: Annotated[
        bool,
        _option(
            "Margins", "Give the GEV yearly harmonics, for monthly maxima.", False, "--seasonal"
        ),
    ] = False
    smooth_margins: Annotated[
        bool | None,
        _option(
            "Margins",
            "Smooth the GEV's parameters over space.",
            "with --seasonal",
            "--smooth-margins/--no-smooth-margins",
        ),
    ] = None
    vecchia: Annotated[
        int | None,
        _option(
            "Estimation",
            "Neighbours a site in the Vecchia form of gsm or spectral.",
            "exact if --method is given; else 10 or 20 past 2,000 sites",
            metavar="M",
        ),
    ] = None
    cep: Annotated[
        str | None,
        _option(
            "Estimation",
            "The empirical χ of wls: tail, or paper for the published, biased one.",
            "tail",
        ),
    ] = None
    pairs: Annotated[
        float | None,
        _option(
            "Estimation",
            "Pairs of sites to use: a fraction up to 1, or a count.",
            "all, while that is cheap",
        ),
    ] = None
    pair_sampling: Annotated[
        str | None, _option("Estimation", "stratified (by distance) or simple.", "stratified")
    ] = None
    max_distance: Annotated[
        float | None,
        _option("Estimation", "Use pairs no farther apart, in km or map units.", "any"),
    ] = None
    block: Annotated[
        str | None,
        _option(
            "Estimation",
            "Rows that depend on each other, for standard errors and resampling: runs of this many "
            "rows, or the groups of a coordinate.",
            "the data's seasons or years",
            metavar="LENGTH|COORD",
        ),
    ] = None
    max_steps: Annotated[
        int, _option("Estimation", "Most steps of the optimiser in a stage.", True)
    ] = 1000
    seed: Seed = 0
    device: Device = "auto"


@dataclass(frozen=True)
class GeometryOptions:
    warp: Annotated[
        str,
        _option(
            "Geometry",
            "none, linear, arch1 to arch4, spline, or units such as aw,rbf1,mobius.",
            True,
        ),
    ] = "none"
    ridge: Annotated[
        float | None,
        _option("Geometry", "Weight of the penalty on rbf2 units.", "from the number of sites"),
    ] = None
    spline_objective: Annotated[
        str | None, _option("Geometry", "chi, chi-inverted, correlation or smith.", "chi")
    ] = None
    anchors: Annotated[
        str | None,
        _option(
            "Geometry",
            "The spline's anchors: how many, or site names.",
            "a quarter of the sites",
            metavar="N|A,B,C",
        ),
    ] = None
    regions: Annotated[
        int | None,
        _option("Geometry", "Start from this many regions, and merge.", "no regions", metavar="N"),
    ] = None
    region_labels: Annotated[
        Path | None,
        _option(
            "Geometry",
            "Start from a table with the columns site and region.",
            "no regions",
            metavar="FILE",
        ),
    ] = None
    partition: Annotated[
        str | None,
        _option("Geometry", "grid or kmeans, for --regions.", "grid where sites fill a rectangle"),
    ] = None
    penalty: Annotated[
        str | None, _option("Geometry", "lasso or ridge, between neighbouring regions.", "ridge")
    ] = None
    folds: Annotated[
        int | None,
        _option("Geometry", "Folds of sites that judge the regions; 1 holds one set out.", "5"),
    ] = None
    merge: Annotated[bool, _option("Geometry", "Merge similar regions.", True)] = True
    move_borders: Annotated[
        bool,
        _option(
            "Geometry",
            "Then move border sites, and merge regions that differ only by chance.",
            True,
        ),
    ] = True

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
