from typing import Annotated

from typer import Argument

from tailfield.platform.outcome import Outcome


def compare(
    runs: Annotated[
        list[str],
        Argument(metavar="RUN...", help="Run ids, or their first characters.", show_default=False),
    ],
) -> Outcome:
    """Show recorded runs side by side."""
    from tailfield.platform.workflows.runs import compare_runs

    return compare_runs(runs)
