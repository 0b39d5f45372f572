from typing import Annotated

from typer import Option


def ui(
    port: Annotated[int, Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
) -> None:
    """Open MLflow's UI on the recorded runs."""
    from tailfield.platform.workflows.ui import open_ui

    open_ui(port)
