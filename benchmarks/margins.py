"""Margins of many sites, beside SciPy site by site."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.measure import Measured, Row, measure
from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.estimators.margins import fit_margins

SITES = Sites.on_grid(100, 100)
PEER_SITES = 100  # SciPy's cost is the same at every site, so it is timed on some and scaled up.


def _record(times: int, sites: Sites) -> Observations:
    size = (times, len(sites))
    return Observations.from_values(stats.genextreme.rvs(-0.1, 30, 8, size, random_state=0), sites)


def _row(work: str, ours: Measured, peer: Measured, gain: np.ndarray) -> Row:
    """`gain` is our log-likelihood less SciPy's, by site."""
    peer.seconds *= len(SITES) / PEER_SITES
    note = (
        f"SciPy timed on {PEER_SITES} sites; the likelihoods agree within 0.001 at "
        f"{np.sum(np.abs(gain) < 1e-3)}, and ours is higher at {np.sum(gain >= 1e-3)}"
    )
    return Row(work, ours, peer, "SciPy, site by site", "20×", note)


def bench_gev() -> Iterator[Row]:
    data, law = _record(50, SITES), stats.genextreme
    columns = data.values.T[:PEER_SITES]
    ours = measure(lambda: fit_margins(data, "gev")[0], repeats=3)
    # From its own start SciPy often stops far from the maximum, so it is given Gumbel's moments.
    peer = measure(
        lambda: [
            law.fit(x, -0.1, loc=x.mean() - 0.45 * x.std(), scale=0.78 * x.std()) for x in columns
        ]
    )
    found = zip(-ours.result["shape"], ours.result["loc"], ours.result["scale"], strict=True)
    gain = [
        law.nnlf(a, x) - law.nnlf(b, x)
        for x, a, b in zip(columns, peer.result, found, strict=False)
    ]
    yield _row("GEV margins, 10,000 sites × 50 maxima", ours, peer, np.array(gain))
    smoothed = measure(lambda: fit_margins(data, "gev", smooth=True))
    yield Row("the same, smoothed over space", smoothed)


def bench_gpd() -> Iterator[Row]:
    data, law = _record(2000, SITES), stats.genpareto
    ours = measure(lambda: fit_margins(data, "gpd")[0], repeats=3)
    pairs = list(zip(data.values.T[:PEER_SITES], ours.result["threshold"], strict=False))
    peer = measure(lambda: [law.fit(x[x > u] - u, floc=0) for x, u in pairs])
    found = zip(ours.result["shape"], ours.result["scale"], strict=True)
    gain = [
        law.nnlf(theirs, x[x > u] - u) - law.nnlf((shape, 0, scale), x[x > u] - u)
        for (x, u), theirs, (shape, scale) in zip(pairs, peer.result, found, strict=False)
    ]
    yield _row("GPD margins, 10,000 sites × 2,000 times", ours, peer, np.array(gain))


def bench_standardise() -> Iterator[Row]:
    def standardise(data: Observations) -> None:
        fit_margins(data, "gpd")[0].standardise(data.values, "pareto")

    for side, times, repeats in ((10, 3600, 5), (316, 250, 1)):
        data = _record(times, Sites.on_grid(side, side))
        work = f"GPD margins fitted and applied, {side**2:,} sites × {times:,} times"
        yield Row(work, measure(lambda data=data: standardise(data), repeats))
