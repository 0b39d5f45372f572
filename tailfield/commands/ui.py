from tailfield.commands.options import option


def ui(
    port: int = option("The port on 127.0.0.1.", default=5000, min=1, max=65535),
) -> None:
    """Open MLflow's UI on the recorded runs."""
    from tailfield.platform.workflows.ui import open_ui

    open_ui(port)
