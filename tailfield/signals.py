"""Ending cleanly on SIGTERM, which is how schedulers and service managers stop a job."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_CLEAN_UP = 10.0


@contextmanager
def handling(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    """These handlers hold inside, and the earlier ones after, whatever a library set meanwhile."""
    if threading.current_thread() is not threading.main_thread():  # No other may set one.
        yield
        return
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[Callable[[], bool]]:
    """SIGTERM raises KeyboardInterrupt inside. Yields a function that tells whether one came.

    A job often gets it twice, alone and with its group. The second must not cut the clean-up short.
    """
    times: list[float] = []

    def interrupt(*_: object) -> None:
        if not times or time.monotonic() - times[-1] > _SECONDS_TO_CLEAN_UP:
            times.append(time.monotonic())
            raise KeyboardInterrupt

    with handling({signal.SIGTERM: interrupt}):
        yield lambda: bool(times)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect after this block, which would leave a mess if cut short."""
    held: list[int] = []
    try:
        with handling(dict.fromkeys(STOPS, lambda number, _: held.append(number))):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)
