"""The argument and the options of every command that reads data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from tailfield.feedback import say

if TYPE_CHECKING:
    from tailfield.data.records.observations import Observations

DataPaths = Annotated[
    list[Path],
    Argument(
        metavar="DATA...",
        help="NetCDF, Zarr, CSV, TSV, Parquet or Excel; several files, or a folder, are joined.",
        show_default=False,
    ),
]


def _option(
    words: str, *flags: str, metavar: str | None = None, default: str | bool = False
) -> Any:
    return Option(
        *flags, help=words, metavar=metavar, show_default=default, rich_help_panel="Reading"
    )


@dataclass(frozen=True)
class Reading:
    """Each field is the `open_observations` option of that name."""

    sites: Annotated[
        Path | None,
        _option(
            "A table with the columns site, and x, y or lon, lat.",
            metavar="FILE",
            default="the data's own",
        ),
    ] = None
    var: Annotated[
        str | None, _option("The variable or column.", metavar="NAME", default="the only one")
    ] = None
    box: Annotated[
        str | None,
        _option(
            "Keep the sites within, in degrees or map units.", metavar="W,E,S,N", default="all"
        ),
    ] = None
    period: Annotated[
        str | None,
        _option(
            "Keep these times, both ends included: 1981,2010 or 1981-06-15,2010-08.",
            metavar="FROM,TO",
            default="all",
        ),
    ] = None
    select: Annotated[
        list[str] | None,
        _option(
            "Keep one value of a dimension or column, such as level=850, or an Excel sheet=NAME. "
            "May be repeated.",
            metavar="NAME=VALUE",
            default="all",
        ),
    ] = None
    missing: Annotated[
        str | None,
        _option(
            "Further numbers or words that mark a gap, such as -1,broken; none takes "
            "suspected codes as values.",
            metavar="CODES",
            default="NA, -9999 and the like",
        ),
    ] = None
    date_order: Annotated[
        str | None,
        _option("How a table spells dates.", metavar="dmy|mdy|ymd", default="the one that fits"),
    ] = None
    decimal: Annotated[
        str | None,
        _option("A table's decimal mark.", metavar="point|comma", default="the one that fits"),
    ] = None
    encoding: Annotated[
        str | None,
        _option("A text file's encoding.", metavar="NAME", default="Unicode, else Windows-1252"),
    ] = None
    running_total: Annotated[
        bool | None,
        _option(
            "Whether the values accumulate over time, and must be differenced.",
            "--running-total/--no-running-total",
            default="stop if they seem to",
        ),
    ] = None
    drop_unusable: Annotated[
        bool, _option("Set aside constant, all-dry and duplicate sites.", "--drop-unusable")
    ] = False
    columns: Annotated[
        str | None,
        _option(
            "What a table's columns hold, by name or number: site=1,time=2+3+4,value=rain,flag=6. "
            "Also lon, lat, x, y, elevation, name and member.",
            metavar="ROLE=COLUMN,...",
            default="by their headers",
        ),
    ] = None
    good_flags: Annotated[
        str | None,
        _option(
            "The quality flags of sound values, such as 0,A, or all. Other flags make gaps; a "
            "blank one never does.",
            metavar="CODES",
            default="by their meaning, if known",
        ),
    ] = None
    trace: Annotated[
        str | None,
        _option(
            "Numbers or words that mark a trace of rain, such as -1. They become zero.",
            metavar="CODE",
            default="T, trace",
        ),
    ] = None
    stamps: Annotated[
        str | None,
        _option(
            "Whether a time stamp starts or ends its step. With end, midnight's value belongs to "
            "the day before.",
            metavar="start|end",
            default="start, unless the file shows otherwise",
        ),
    ] = None

    def open(self, paths: Path | Sequence[Path]) -> "Observations":
        """Read the files, and say what was read and what was set aside."""
        from tailfield.data.reading.sources import open_observations
        from tailfield.data.reading.summary import summary

        observations = open_observations(paths, **asdict(self))
        for line in summary(observations):
            say(line)
        return observations
