"""Ending cleanly on SIGTERM, which is how schedulers and service managers stop a job."""

import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_CLEAN_UP = 10.0

_sigterms: list[float] = []  # When they came.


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
def sigterm_as_ctrl_c() -> Iterator[None]:
    """SIGTERM raises KeyboardInterrupt inside.

    A job often gets it twice, alone and with its group. The second must not cut the clean-up short.
    """

    def interrupt(*_: object) -> None:
        if not _sigterms or time.monotonic() - _sigterms[-1] > _SECONDS_TO_CLEAN_UP:
            _sigterms.append(time.monotonic())
            raise KeyboardInterrupt

    try:
        with handling({signal.SIGTERM: interrupt}):
            yield
    finally:
        _sigterms.clear()


def terminated() -> bool:
    """Whether SIGTERM has come, inside `sigterm_as_ctrl_c`."""
    return bool(_sigterms)


@contextmanager
def watching_children() -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether our children got SIGTERM too, as under systemd or SLURM.

    Theirs is seen by an idle child, which does nothing but end of it.
    """
    idle = "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-I", "-S", "-c", idle], stdin=subprocess.PIPE) as child:

        def signalled() -> bool:
            with suppress(subprocess.TimeoutExpired):
                child.wait(1.0 if terminated() else 0.0)
            return child.returncode == -signal.SIGTERM

        yield signalled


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
