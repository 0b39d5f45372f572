"""The r-Pareto losses, whole warp fits on many sites, and the censored likelihood."""

import time
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.distance import squareform
from scipy.stats import multivariate_normal

from benchmarks.measure import Measured, Row, measure
from tailfield.data.sites import Sites
from tailfield.diagnostics import censored
from tailfield.diagnostics.recovery import chi_rmse
from tailfield.estimators.fitting import fit
from tailfield.estimators.pareto.cep import Exceedances
from tailfield.estimators.pareto.dense import GradientScore
from tailfield.estimators.pareto.events import Events
from tailfield.estimators.pareto.wls import AllPairsLoss, ListedPairsLoss, squared_errors
from tailfield.estimators.spec import FitSpec
from tailfield.models.model import make_model
from tailfield.simulators.sampling import simulate


def case(count, events=250, risk="sum"):
    """Events at random sites in the unit square, on a true warp of architecture 3."""
    sites = Sites.from_coords(np.random.default_rng(0).random((count, 2)))
    truth = make_model("r-pareto", sites, 0.2, 1.0, risk=risk, warp="arch3")
    return truth, simulate(truth, sites, events, 1)


def fit_row(work, count, target="", events=250, **options):
    spec = FitSpec(warp="arch3", **options)
    fit(case(150)[1], spec)
    truth, data = case(count, events)
    cost = measure(lambda: fit(data, spec))
    error, found = chi_rmse(cost.result.model, truth, data.sites), cost.result
    note = f"χ error {error:.4f}, smoothness {found.parameters['smoothness']:.3f}"
    return Row(
        work, cost, target=target, note=note + ("" if found.converged else ", not converged")
    )


def step_row(work, target, plane, sites, tuned, plain, name="autograd twin"):
    located = plane.locate(sites)

    def step(loss):
        value = loss(plane(located, calibrate=True))
        return torch.cat(
            [s.flatten() for s in torch.autograd.grad(value, list(plane.parameters()))]
        )

    step(tuned)
    ours, twin = measure(lambda: step(tuned), 5), measure(lambda: step(plain), 2)
    gap = (ours.result - twin.result).abs().max() / twin.result.abs().max()
    return Row(work, ours, twin, name, target, f"gradients differ by {gap:.0e}")


def bench_wls_step():
    truth, data = case(4000)
    spec = FitSpec(margins="none", risk="sum")
    cep, plane = Exceedances.of(data.values, data.sites, spec).of_all_pairs(), truth.geometry
    losses = AllPairsLoss(plane, cep), ListedPairsLoss(plane, cep, *np.triu_indices(4000, 1))
    row = "WLS step, 4,000 sites", "50×", plane, data.sites
    yield step_row(*row, *losses, "autograd twin, on chunks of the pairs i < j")
    square = torch.from_numpy(squareform(cep)).double()

    def on_matrix(points):
        chi = truth.process.chi(plane.gamma(points[:, None], points[None]))
        return squared_errors(chi, square).triu(1).sum()

    yield step_row(*row, losses[0], on_matrix, "autograd on the whole matrix")


def bench_score_step():
    truth, data = case(2000)
    loss = GradientScore(truth.geometry, Events(data.values, data.sites, truth.events))
    work = "gradient-score step, 2,000 sites"
    yield step_row(work, "3×", truth.geometry, data.sites, loss, loss.plain)


def bench_wls_warp():
    yield fit_row("WLS warp, 10,000 sites, 250 events", 10_000, "60 s, 2 GB", method="wls")


def bench_score_warp():
    yield fit_row("exact gradient-score warp, 2,000 sites", 2000, "100 s", method="gsm")


def bench_vecchia_warp():
    for method in ("spectral", "gsm"):
        yield fit_row(
            f"Vecchia {method} warp, 10,000 sites", 10_000, "30 s", method=method, vecchia=10
        )


def bench_vecchia_largest():
    row = fit_row("Vecchia spectral warp, 100,000 sites", 100_000, "10 min, 4 GB", vecchia=10)
    yield replace(row, note=row.note + "; the data are Vecchia draws too")


def bench_censored():
    truth, data = case(100, risk="max")
    gamma = truth.geometry.matrix(data.sites)
    censored.censored_nll(gamma[:9, :9], data.values[:, :9])
    ours = measure(lambda: censored.censored_nll(gamma, data.values), 2)
    value, error = ours.result
    yield Row(
        "censored likelihood, 100 sites × 250 events",
        ours,
        target="5.1 s, a fifth of mvPot's guide",
        note=f"{value:.2f} ± {error:.2f}",
    )
    yield _orthant_row(gamma)


def _orthant_row(gamma, repeats=6):
    """One of that likelihood's 350 integrals, with SciPy's own Genz rule at as many points."""
    upper, sigma = gamma[0, 1:], gamma[0, 1:, None] + gamma[0, 1:] - gamma[1:, 1:]
    rng, costs, notes = np.random.default_rng(0), [], []
    for integrate in (
        lambda: censored.log_orthant(upper, sigma, rng)[0],
        lambda: np.log(multivariate_normal.cdf(upper, cov=sigma, maxpts=1024, rng=rng)),
    ):
        start = time.perf_counter()
        logs = [integrate() for _ in range(repeats)]
        costs.append(Measured((time.perf_counter() - start) / repeats, measure(int).peak_mb))
        notes.append(f"{np.mean(logs):.3f} ± {np.std(logs, ddof=1):.3f}")
    return Row(
        "99-dimensional orthant", *costs, "SciPy", note=f"log P {notes[0]}; SciPy {notes[1]}"
    )
