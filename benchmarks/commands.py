"""Whole commands, from start to end. Memory is summed over all their processes."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import tailfield
from benchmarks.measure import Row, measure
from benchmarks.pareto import case
from tailfield.diagnostics.recovery import chi_rmse
from tailfield.simulators.sampling import simulate


@contextmanager
def folder_with(data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_xarray().to_netcdf(Path(folder) / "data.nc")
        yield Path(folder)


def command(folder, *words, **settings):
    words = [sys.executable, "-m", "tailfield", *words, "--json"]
    options = {"cwd": folder, "env": os.environ | settings, "capture_output": True, "check": True}
    return json.loads(subprocess.run(words, **options).stdout)


def bench_small_fit():
    with folder_with(case(100)[1]) as folder:
        words = ["fit", "data.nc", "--warp", "arch3"]
        cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        for name, options, repeats in [
            ("first ever: compiles, and makes the MLflow store", [], 1),
            ("tracked", [], 3),
            ("--no-track", ["--no-track"], 3),
        ]:
            cost = measure(
                lambda more=options: command(folder, *words, *more, **cache), repeats, own=False
            )
            note = f"{tailfield.load(folder / 'fit').seconds:.1f} s in the fit"
            yield Row(f"`fit` of a warp on 100 sites, {name}", cost, note=note)
        imports = [sys.executable, "-c", "import torch, numba, xarray, matplotlib.figure"]
        cost = measure(lambda: subprocess.run(imports, check=True), 3, own=False)
        yield Row("Python, importing torch, numba, xarray and matplotlib", cost)


def analysis_row(what, truth, data, target="10 min"):
    with folder_with(data) as folder:
        cost = measure(lambda: command(folder, "analyze", "data.nc"), own=False)
        error = chi_rmse(tailfield.load(folder / "analysis").model, truth, data.sites)
    spec = cost.result["spec"]
    note = f"chose {spec['process']}, {spec['warp']}, by {spec['method']}; χ error {error:.4f}"
    return Row(f"`analyze`, 10,000 sites, {what}", cost, target=target, note=note)


def bench_analyze_events():
    yield analysis_row("250 events on their own scale", *case(10_000))


def bench_analyze_max_risk():
    yield analysis_row("250 max-risk events", *case(10_000, risk="max"), "240 s")


def in_millimetres(data, times):
    rain = np.maximum(30 + 8 * (data.values**0.1 - 1) / 0.1, 0)
    return replace(data, values=rain, times=times, name="rain", units="mm", attrs={})


def bench_analyze_days():
    days = pd.date_range("2001", "2020-12-31")
    days = days[days.month.isin([6, 7, 8])].to_numpy()
    truth, data = case(10_000, len(days))
    data = replace(data, values=len(data.sites) * data.values)
    yield analysis_row("20 summers of days", truth, in_millimetres(data, days), "180 s, 4 GB")


def bench_analyze_maxima():
    sites = tailfield.Sites.on_grid(100, 100)
    truth = tailfield.model("brown-resnick", sites, range=0.3, smoothness=1.2, warp="arch3")
    data = in_millimetres(simulate(truth, sites, 50, 1), np.arange(1971, 2021))
    yield analysis_row("50 annual maxima", truth, data)
