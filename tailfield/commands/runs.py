from typing import Annotated

from typer import Option

from tailfield.platform.outcome import Outcome


def runs(
    experiment: Annotated[
        str | None, Option(help="List this MLflow experiment alone.", show_default="all")
    ] = None,
    limit: Annotated[int, Option(min=1, help="Most runs to list.")] = 30,
    nested: Annotated[
        bool, Option("--nested", help="Also list the runs within analyses and studies.")
    ] = False,
) -> Outcome:
    """List the recorded runs, newest first."""
    from tailfield.platform.workflows.runs import list_runs

    return list_runs(experiment, limit, nested)
