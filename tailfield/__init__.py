"""Spatial extremes whose dependence changes across the map.

The names in `__all__` are the public interface. Everything in the sub-packages may change.
"""

from typing import TYPE_CHECKING, Any

from tailfield.kernel_cache import ensure_kernel_cache

__version__ = "0.2.0"
__all__ = [  # noqa: F405
    "Fit", "FitSpec", "InputError", "Model", "Observations", "RunError", "Sites", "attribute",
    "bootstrap", "estimate", "fit", "load", "model", "open", "predict", "risk", "save", "score",
    "simulate",
]  # fmt: skip

ensure_kernel_cache()

if TYPE_CHECKING:
    from tailfield.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Import torch only when a name is first used, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'tailfield' has no attribute {name!r}")
    from tailfield import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
