from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tailfield.commands.options import Force, OutputPath, Parallel, Tracking
from tailfield.platform.outcome import Outcome
from tailfield.platform.tracking import Tracker


def study(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE.toml",
            help="A study file, or the name of one that comes with Tailfield, such as splines.",
            show_default=False,
        ),
    ],
    parallel: Parallel,
    tracking: Tracking,
    reduced: Annotated[
        bool, Option("--reduced", help="Use the file's reduced size, which takes minutes.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the file, count its tasks and estimate their time.")
    ] = False,
    repeats: Annotated[
        int | None, Option(min=1, help="Data sets for each scenario.", show_default="the file's")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, help="Seed of every random choice.", show_default="the file's")
    ] = None,
    output: OutputPath = Path("study"),
    force: Force = False,
) -> Outcome:
    """Run scenarios × methods × repeats. Run it again to resume or to extend it."""
    from tailfield.platform.studies.entries import find_study
    from tailfield.platform.studies.study import read_study
    from tailfield.platform.workflows.study import plan_study, run_study

    given = {"repeats": repeats, "seed": seed}
    found = read_study(
        find_study(file), reduced, **{k: v for k, v in given.items() if v is not None}
    )
    if dry_run:
        return plan_study(found, parallel.compute())
    with Tracker(tracking.experiment_name) as tracker:
        return run_study(found, reduced, output, force, parallel.compute(), tracker)
