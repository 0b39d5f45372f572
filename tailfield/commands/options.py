"""Options that several commands share."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from tailfield.errors import InputError
from tailfield.platform.tracking import DEFAULT_EXPERIMENT, Tracker

if TYPE_CHECKING:
    from tailfield.cluster.compute import Compute


def option(
    help: str,
    shown: str | bool = True,
    flags: str = "",
    default: Any = None,
    panel: Any = None,
    **more: Any,
) -> Any:
    """An option's declaration, to stand as its default. `shown` describes a default of None."""
    return Option(
        default, *flags.split(), help=help, show_default=shown, rich_help_panel=panel, **more
    )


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
Register = Annotated[
    str | None,
    Option(
        help="Make the model a new version of this name in MLflow's model registry.",
        metavar="NAME",
        show_default="not registered",
        rich_help_panel="Tracking",
    ),
]
Device = Annotated[str, Option(help="auto, cpu or cuda; auto takes a GPU if there is one.")]


@dataclass(frozen=True)
class Tracking:
    experiment: str = option(
        "The MLflow experiment that records this run.", default=DEFAULT_EXPERIMENT, panel="Tracking"
    )
    no_track: bool = option("Record nothing in MLflow.", default=False, panel="Tracking")

    def tracker(self, register: str | None = None) -> Tracker:
        return Tracker(None if self.no_track else self.experiment, register)


@dataclass(frozen=True)
class Parallel:
    workers: int | None = option(
        "Parallel workers; 1 works in this process.", "every core", panel="Ray", min=1
    )
    address: Address = None

    def compute(self) -> "Compute":
        from tailfield.cluster.compute import Compute

        return Compute(self.workers, self.address)


def number_list(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option} cannot be {text!r}; give numbers such as 2,10.") from None


def number_pair(text: str, between: str, option: str, example: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.lower().split(between))
    except ValueError:
        first = second = math.nan
    if not (math.isfinite(first) and math.isfinite(second)):
        raise InputError(f"{option} cannot be {text!r}; give two numbers, as in {example}.")
    return first, second
