"""`tailfield serve`."""

import os
from typing import Annotated

from typer import Argument, Option

from tailfield.commands.options import Device
from tailfield.platform.outcome import Outcome


def serve(
    model: Annotated[
        str,
        Argument(
            metavar="FIT|NET|URI",
            help="A folder, or an MLflow model URI such as runs:/ID/model or models:/NAME/1.",
            show_default=False,
        ),
    ],
    host: Annotated[
        str, Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(min=0, max=65535, help="The port to listen on; 0 takes any free one.")
    ] = 8000,
    token: Annotated[
        str | None,
        Option(
            help="The bearer token that clients must send. The variable keeps it out of `ps`.",
            show_default="TAILFIELD_TOKEN, else none",
        ),
    ] = None,
    workers: Annotated[int, Option(min=1, max=64, help="Replicas of the model.")] = 1,
    device: Device = "auto",
) -> Outcome:
    """Answer HTTP requests with a network or a fit, until Ctrl-C."""
    from tailfield.platform.serving.address import Address

    # Read here: Typer 0.26.0 ignores `envvar`, and the server would then ask for no token.
    address = Address.checked(host, port, token or os.environ.get("TAILFIELD_TOKEN"))
    from tailfield.platform.workflows.serve import run_serve

    return run_serve(model, address, workers, device)
