"""Time and memory against sites and against events, and whole commands from start to end."""

import json
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import tailfield
from benchmarks.measure import Row, measure
from benchmarks.pareto import case
from tailfield.diagnostics.recovery import chi_rmse
from tailfield.platform.reports.page import panels

PLOT = Path(__file__).parent / "results" / "scaling.png"
METHODS = {"wls": {"method": "wls"}, "Vecchia spectral": {"vecchia": 10}}
SIZES = {
    "sites": [(n, 250) for n in (500, 1600, 5000)],
    "events": [(1000, n) for n in (100, 1000, 10_000)],
}


def one_point(path, options):
    tailfield.fit(case(150)[1], warp="arch3", **options)
    data = tailfield.open(path)
    cost = measure(lambda: tailfield.fit(data, warp="arch3", **options))
    return cost.seconds, cost.peak_mb


def bench_scaling():
    """Each fit runs in a fresh process, so that its peak memory is its own."""
    figure, axes = panels(2, rows=2, height=2.8, width=8)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        for column, (axis, sizes) in enumerate(SIZES.items()):
            paths = [Path(folder) / f"{sites}x{events}.nc" for sites, events in sizes]
            for size, path in zip(sizes, paths, strict=True):
                case(*size)[1].to_xarray().to_netcdf(path)
            for name, options in METHODS.items():
                with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
                    costs = list(fresh.map(one_point, paths, [options] * len(paths)))
                for panel, values in zip(axes[column::2], zip(*costs, strict=True), strict=True):
                    panel.plot([size[column] for size in sizes], values, "o-", label=name)
            ticks = [size[column] for size in sizes]
            for panel, label in zip(axes[column::2], ("seconds", "peak MB"), strict=True):
                panel.set(xscale="log", xlabel=axis, ylabel=label, ylim=(0, None))
                panel.set_xticks(ticks, map(str, ticks))
                panel.minorticks_off()
    axes[0].legend()
    axes[0].set(title="250 events")
    axes[1].set(title="1,000 sites")
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    yield from ()


def command(folder, *words):
    words = [sys.executable, "-m", "tailfield", *words, "--json"]
    return json.loads(subprocess.run(words, cwd=folder, capture_output=True, check=True).stdout)


def bench_small_fit():
    with tempfile.TemporaryDirectory() as folder:
        case(100)[1].to_xarray().to_netcdf(Path(folder) / "data.nc")
        words = ["fit", "data.nc", "--warp", "arch3"]
        command(folder, *words)
        for options in (["--no-track"], []):
            cost = measure(lambda options=options: command(folder, *words, *options), 2)
            inner = tailfield.load(Path(folder) / "fit").seconds
            yield Row(
                f"`fit {' '.join(options)}`, 100 sites, whole command",
                cost,
                note=f"{inner:.1f} s in the fit",
            )


def bench_large_analysis():
    with tempfile.TemporaryDirectory() as folder:
        truth, data = case(10_000)
        data.to_xarray().to_netcdf(Path(folder) / "data.nc")
        cost = measure(lambda: command(folder, "analyze", "data.nc"))
        error = chi_rmse(tailfield.load(Path(folder) / "analysis").model, truth, data.sites)
        note = (
            f"chose {cost.result['best']}, χ error {error:.4f}; memory summed over Ray's processes"
        )
        yield Row("`analyze`, 10,000 sites", cost, target="10 min", note=note)
