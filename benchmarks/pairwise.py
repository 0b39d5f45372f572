"""Pairwise fits and splines, on the public data in TAILFIELD_TEST_DATA or else on stand-ins."""

import os
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

from benchmarks.measure import Row, measure
from benchmarks.spatial_extremes import beside
from tailfield.data.reading.sources import open_observations
from tailfield.data.space.sites import Sites
from tailfield.estimators.fitting import fit
from tailfield.estimators.spec import FitSpec
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate

SPEC = FitSpec(process="brown-resnick", margins="rank")


def stand_in(n_sites, n_times):
    sites = Sites.from_coords(100 * np.random.default_rng(0).random((n_sites, 2)))
    return simulate(make_model("brown-resnick", sites, 30, 0.8), sites, n_times, seed=0)


def public(name, file, shape, sites=None):
    """A label that says which data these are, and the data."""
    size = "{} sites × {:,} times".format(*shape)
    if not (root := os.environ.get("TAILFIELD_TEST_DATA")):
        return f"simulated stand-in for {name}, {size}", stand_in(*shape)
    folder = Path(root) / "data"
    return f"{name}, {size}", open_observations(folder / file, sites=sites and folder / sites)


def ranked(data):
    return -1 / np.log(stats.rankdata(data.values, axis=0) / (len(data) + 1))


def textbook_fit(data):
    """Every term at every step in NumPy, and no standard errors."""
    z = ranked(data)
    first, second = np.triu_indices(len(data.sites), 1)
    x, y, distance = z[:, first], z[:, second], data.sites.distances(first, second)
    log_ratio, constant = np.log(y / x), 2 * np.log(x * y)

    def loss(parameters):
        a = np.sqrt(2 * (distance / np.exp(parameters[0])) ** parameters[1])
        w = a / 2 + log_ratio / a
        one, other = special.ndtr(w), special.ndtr(a - w)
        density = one * other + y * np.exp(-w * w / 2) / (np.sqrt(2 * np.pi) * a)
        return np.mean(constant + one / x + other / y - np.log(density + 1e-300))

    start, bounds = [np.log(data.sites.extent() / 4), 1.0], [(None, None), (0.02, 2)]
    return optimize.minimize(loss, start, bounds=bounds, tol=1e-12).fun * x.size


def timed(data, spec, repeats):
    fit(data, spec)
    return measure(lambda: fit(data, spec), repeats)


def extremal_t(work, data, spec, repeats):
    """The two fits take turns, so that both meet the same machine."""
    specs = spec.replace(process="extremal-t"), spec
    turns = [[timed(data, each, 1) for each in specs] for _ in range(repeats)]
    ours, other = (min(own, key=lambda turn: turn.seconds) for own in zip(*turns, strict=True))
    note = f"negative log-likelihood {ours.result.objective:.3f}"
    return Row(work, ours, other, "our brown-resnick fit", "a ratio of 0.5× or more", note)


def in_r(row, data, arguments):
    work = f"-fitmaxstab(z, places, {arguments})$logLik"
    note = "with errors, without margins; negative log-likelihood {:.3f}"
    return beside(row, work, note, z=ranked(data), places=data.sites.coords)


def bench_swiss():
    files = "swiss_rainfall_maxima.csv", (79, 47), "swiss_rainfall_sites.csv"
    label, data = public("Swiss rainfall", *files)
    ours, plain = timed(data, SPEC, 15), measure(lambda: textbook_fit(data), 3)
    row = Row(
        f"pairwise fit with margins and standard errors; {label}",
        ours,
        plain,
        "NumPy, without errors",
        "50 ms",
        f"negative log-likelihood {ours.result.objective:.3f}; the baseline's {plain.result:.3f}",
        "SpatialExtremes 0.85 s",
    )
    yield from in_r(row, data, '"brown"')
    row = extremal_t(f"extremal-t fit with margins and errors; {label}", data, SPEC, 7)
    yield from in_r(row, data, '"tpowexp", nugget = 0')


def bench_snowdonia():
    label, data = public("Snowdonia", "snowdonia_precip.nc", (100, 3600))
    spec = SPEC.replace(threshold=0.95)
    flat, bent = timed(data, spec, 3), timed(data, spec.replace(warp="spline"), 3)
    note = f"negative log-likelihood {flat.result.objective:.2f}"
    yield Row(f"censored pairwise fit with errors; {label}", flat, target="5 s", note=note)
    note = f"Frobenius norm {bent.result.metrics['frobenius_norm']:.3f}"
    yield Row(f"spline, then that fit; {label}", bent, target="10 s", note=note)
    yield extremal_t(f"censored extremal-t fit with errors; {label}", data, spec, 3)
