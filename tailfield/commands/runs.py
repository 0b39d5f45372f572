from tailfield.commands.options import option
from tailfield.platform.outcome import Outcome


def runs(
    experiment: str | None = option("List this MLflow experiment alone.", "all"),
    limit: int = option("Most runs to list.", default=30, min=1),
    nested: bool = option("Also list the runs within analyses and studies.", default=False),
) -> Outcome:
    """List the recorded runs, newest first."""
    from tailfield.platform.workflows.runs import list_runs

    return list_runs(experiment, limit, nested)
