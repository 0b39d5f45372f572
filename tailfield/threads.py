"""Holding libraries to one thread. The rounding of a threaded sum depends on the thread count."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numba
import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, which must be loaded to be found.
import torch
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS, OpenMP, torch and numba to one thread."""
    in_torch, in_numba = torch.get_num_threads(), numba.get_num_threads()
    try:
        with _controller().limit(limits=1):
            torch.set_num_threads(1)
            numba.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(in_torch)
        numba.set_num_threads(in_numba)


def blas_threads(count: int | None) -> AbstractContextManager[object]:
    """Hold BLAS alone to `count` threads; None leaves it as it is."""
    return _controller().limit(limits=count, user_api="blas")
