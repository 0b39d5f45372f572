"""Time and memory against sites and against events."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import tailfield
from benchmarks.measure import measure
from benchmarks.pareto import case
from tailfield.platform.reports.page import panels

PLOT = Path(__file__).parent / "results" / "scaling.png"
METHODS = {"wls, all pairs": {"method": "wls"}, "spectral, 10 neighbours": {"vecchia": 10}}
SIZES = {
    "sites": [(n, 250) for n in (500, 1500, 4000, 10_000)],
    "events": [(1000, n) for n in (100, 500, 2000, 10_000)],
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
