"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from tailfield.cluster.compute import Compute

FitFolder = Annotated[
    Path,
    Argument(metavar="FIT", help="A folder written by `fit` or `analyze`.", show_default=False),
]
OutputPath = Annotated[Path, Option("--output", "-o", help="Where to write the result.")]
Force = Annotated[
    bool, Option("--force", help="Replace what another command or other settings wrote there.")
]
Seed = Annotated[int, Option(min=0, help="Seed of every random choice.")]
Address = Annotated[
    str | None,
    Option(
        help="HOST:PORT of a running Ray cluster.",
        show_default="RAY_ADDRESS, else a private local Ray",
        rich_help_panel="Ray",
    ),
]
Device = Annotated[str, Option(help="auto, cpu or cuda; auto takes a GPU if there is one.")]


@dataclass(frozen=True)
class Tracking:
    """Commands hand this to `platform.tracking.Tracker` as `tracking.experiment_name`."""

    experiment: Annotated[
        str, Option(help="The MLflow experiment that records this run.", rich_help_panel="Tracking")
    ] = "tailfield"
    no_track: Annotated[
        bool, Option("--no-track", help="Record nothing in MLflow.", rich_help_panel="Tracking")
    ] = False

    @property
    def experiment_name(self) -> str | None:
        return None if self.no_track else self.experiment


@dataclass(frozen=True)
class Parallel:
    workers: Annotated[
        int | None,
        Option(
            min=1,
            help="Parallel workers; 1 works in this process.",
            show_default="every core",
            rich_help_panel="Ray",
        ),
    ] = None
    address: Address = None

    def compute(self) -> "Compute":
        from tailfield.cluster.compute import Compute

        return Compute(self.workers, self.address)
