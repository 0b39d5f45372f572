"""Requests that are too large are refused at once, under a memory cap."""

import os
import resource
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

pytestmark = pytest.mark.alone

CAP_BYTES = 4 * 2**30


@pytest.fixture(scope="module")
def million_sites(tmp_path_factory):
    path = tmp_path_factory.mktemp("million") / "million.nc"
    values = np.random.default_rng(0).gamma(2, 5, (30, 1000, 1000)).astype("f4")
    axes = {"y": np.arange(1000.0), "x": np.arange(1000.0)}
    xr.Dataset({"pr": (("time", "y", "x"), values)}, axes).to_netcdf(path)
    yield path
    path.unlink()


@pytest.mark.parametrize("method", ["wls", "gsm", "spectral"])
def test_a_million_sites_with_a_dense_method(method, million_sites, tmp_path):
    start, cpu_before = time.perf_counter(), sum(os.times()[2:4])
    ran = subprocess.run(
        [sys.executable, "-m", "tailfield", "fit", million_sites, "--method", method, "-o", "fit"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
    )
    seconds, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - cpu_before

    print(f"\n{method}: {seconds:.1f} s (target 10 s), {cpu:.1f} s of CPU.\n{ran.stderr}")
    assert ran.returncode == 2
    assert "--vecchia" in ran.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())
    assert seconds <= 10
