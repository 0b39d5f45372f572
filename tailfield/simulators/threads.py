"""Computing with one thread, since the rounding of a threaded sum depends on the thread count."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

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
