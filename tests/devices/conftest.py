import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.devices import second_device


@pytest.fixture(scope="module")
def apart():
    """Call a function in a process that has the second device, so that this one never does."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), gc.disable) as pool:
        pool.submit(second_device.install).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()
        pool.submit(gc.freeze)  # Or it would spend seconds on collecting as it ends.
