"""All that Tailfield does through Ray's private names.

Any release of Ray may drop one. Each is looked up as it is needed, and work goes on without it.
"""

import importlib
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from tailfield.feedback import warn


def _nothing(*_: object, **__: object) -> None:
    return None


def _relay(notice: Any, *_: object, **__: object) -> None:
    """A wait for resources is left out: `resources.Wait` has said what it is for."""
    for text in map(str, notice.get("lines", ()) if isinstance(notice, dict) else ()):
        if "infeasible resource requests" not in text:
            warn("Ray says: " + textwrap.shorten(text, 200, placeholder=" …"))


# Nothing of ours reads the dashboard, the autoscaler or the logs, and each of their processes
# takes CPU from the workers.
_NO_HELPERS = {
    "ray._private.node:Node.start_api_server": _nothing,
    "ray._private.node:Node.start_monitor": _nothing,
    "ray._private.node:Node.start_log_monitor": _nothing,
}
_NO_SIGNAL_HANDLERS = {
    "ray._private.utils:set_sigterm_handler": _nothing,
    "ray._private.ray_constants:RAY_DISABLE_FAILURE_SIGNAL_HANDLER": True,
}


@contextmanager
def adjusted(loopback: bool, private: bool) -> Iterator[None]:
    """Ray as one connection needs it: it forgets the token and the choice of loopback from its
    first use, keeps its notices off standard output, and leaves SIGTERM to us."""
    with suppress(ImportError, AttributeError, TypeError):
        _find("ray._raylet:AuthenticationTokenLoader").instance().reset_cache()
    changes = _NO_SIGNAL_HANDLERS | {
        "ray._private.ray_constants:ENABLE_RAY_CLUSTER": not loopback,
        "ray._private.worker:print_to_stdstream": _relay,
    }
    with _replaced(changes | _NO_HELPERS if private else changes):
        yield


def keep_replica_on_loopback() -> None:
    """A replica of Ray Serve opens a gRPC port on every interface, after its constructor. Ray has
    no setting for that, and nothing here uses the port."""
    with suppress(ImportError, AttributeError):
        replica = _find("ray.serve._private.replica:")
        bind = replica.add_port_to_grpc_server
        replica.add_port_to_grpc_server = lambda server, _: bind(server, "127.0.0.1:0")


@contextmanager
def _replaced(values: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for path, value in values.items():
            module, _, names = path.partition(":")
            within, _, name = names.rpartition(".")
            with suppress(ImportError, AttributeError):
                owner = _find(f"{module}:{within}")
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        yield


def _find(path: str) -> Any:
    """What "module:name" stands for; with no name, the module."""
    module, _, name = path.partition(":")
    found = importlib.import_module(module)
    return getattr(found, name) if name else found
