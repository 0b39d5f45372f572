import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from tailfield.data.records.observations import Observations
from tailfield.data.space.sites import Sites
from tailfield.diagnostics import madogram as fm
from tailfield.diagnostics import triplewise
from tailfield.diagnostics.conditional import conditional_extremes, model_expectation
from tailfield.diagnostics.tail_dependence import chi_by_level, independence_warning
from tailfield.estimators import empirical
from tailfield.families.known_models import make_model
from tailfield.simulators.sampling import simulate

GRID = Sites.on_grid(4, 4)
PAIR, TRIPLE = (np.array([0]), np.array([1])), np.array([[0, 1, 2]])


def gaussian(n, seed):
    index = np.arange(16)
    covariance = np.exp(-GRID.distances(index[:, None], index))
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(16), covariance, n)
    return Observations.from_values(values, GRID)


def test_the_swiss_madogram_matches_spatialextremes(shared, reference):
    values = pd.read_csv(shared / "data/swiss_rainfall_maxima.csv", index_col=0).to_numpy()
    expected = pd.DataFrame(reference("swiss_rainfall")["fmadogram_first_20_pairs"])
    pairs = np.zeros(20, dtype=int), np.arange(1, 21)
    found = empirical.madogram(empirical.rank_levels(values), *pairs)
    np.testing.assert_allclose(found, expected["madogram"], rtol=1e-10)
    np.testing.assert_allclose(fm.madogram_theta(values, *pairs), expected["theta"], rtol=1e-10)


def test_directions_allow_for_latitude_and_the_date_line():
    sites = Sites.from_coords(
        [[179, 60], [-179, 60], [-179, 61], [179, 61], [177, 61]], lonlat=True
    )
    assert fm.directions(sites, np.zeros(4, dtype=int), np.arange(1, 5)).tolist() == [0, 1, 2, 3]


def test_a_run_with_many_gaps_has_no_maximum():
    values = np.array([[1, 2, 9, 4, np.nan, np.nan, np.nan, 3, 2, 1, 8]]).T
    np.testing.assert_array_equal(fm.maxima_of_runs(values, 5), [[9], [np.nan]])


def test_chi_counts_only_the_times_that_both_sites_have():
    values = gaussian(301, 0).values
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    ranks = pd.DataFrame(values[:, :2]).rank()
    above = (ranks / (ranks.count() + 1)).dropna() > 0.8
    expected = above.all(axis=1).sum() / above.sum().mean()
    assert chi_by_level(values, *PAIR, [0.8]).item() == pytest.approx(expected)


def test_gaussian_data_draw_the_warning():
    assert all(
        "asymptotically independent" in independence_warning(gaussian(3000, s)) for s in range(5)
    )


@pytest.mark.parametrize("process", ["brown-resnick", "schlather", "r-pareto"])
def test_asymptotically_dependent_data_seldom_draw_it(process):
    values = simulate(make_model(process, GRID, 0.6, 1), GRID, 20_000, 1).values
    records = [Observations.from_values(part, GRID) for part in np.split(values, 20)]
    assert sum(independence_warning(record) is not None for record in records) <= 2


def test_triplewise_chi_matches_sdfextreme(reference):
    known = reference("triplewise")
    sites, shape = Sites.from_coords(known["sites"]), (known["range"], known["smoothness"])
    plain, inverted = (make_model(f"{p}brown-resnick", sites, *shape) for p in ("", "inverted-"))
    found = [
        triplewise.model_triplewise(plain, sites, TRIPLE),
        triplewise.model_triplewise(inverted, sites, TRIPLE, known["q"]),
    ]
    expected = [known[name] for name in ("chi3", "chi3_q_inverted")]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "process", ["smith", "schlather", "extremal-t", "inverted-brown-resnick", "r-pareto"]
)
def test_each_familys_triplewise_chi_matches_its_simulation(process):
    sites = Sites.from_coords([[0, 0], [0.3, 0], [0.8, 0]])
    model = make_model(process, sites, 1)
    values = simulate(model, sites, 60_000, 0).values
    found = triplewise.empirical_triplewise(values, TRIPLE, 0.8, replicates=2)["chi"]
    assert found.item() == pytest.approx(
        triplewise.model_triplewise(model, sites, TRIPLE, 0.8)[0], abs=0.012
    )


def test_the_stationary_bootstrap_widens_for_runs():
    values = np.repeat(gaussian(400, 0).values, 5, axis=0)
    single, blocks = (triplewise.empirical_triplewise(values, TRIPLE, 0.8, k, 400) for k in (1, 30))
    ratio = (blocks["high"] - blocks["low"]) / (single["high"] - single["low"])
    assert ratio.item() == pytest.approx(np.sqrt(5), rel=0.25)
    assert (blocks["low"] < blocks["chi"]).all() and (blocks["chi"] < blocks["high"]).all()


@pytest.mark.parametrize(("northward", "stride"), [(False, 1), (True, 4)])
def test_transects_are_adjacent_sites_in_a_line(northward, stride):
    triples = triplewise.transects(GRID, northward)
    assert len(triples) == 8 and (np.diff(triples) == stride).all()


def test_conditional_extremes_reach_the_likelihoods_maximum():
    values = gaussian(3000, 0).values
    x, y = -np.log1p(-stats.rankdata(values[:, :2], axis=0) / 3001).T
    x, y, u = x[x > np.log(10)], y[x > np.log(10)], np.log(10)

    def loss(p):
        return -stats.norm.logpdf(y, p[0] * x + p[2] * x ** p[1], p[3] * x ** p[1]).sum()

    box = [(0, 1), (0, 0.99), (-9, 9), (0.01, 9)]
    alpha, beta, mu, _ = optimize.minimize(loss, [0.5, 0.3, 0, 1], bounds=box, tol=1e-12).x
    found = conditional_extremes(values, *PAIR, 0.9).iloc[0]
    assert found.tolist() == pytest.approx([alpha, beta, mu, alpha * u + u**beta * mu], abs=0.01)


def test_the_models_conditional_expectation_is_that_of_the_gaussian_copula():
    """Given the normal score z, the other site's is N(ρz, 1 − ρ²)."""
    sites = Sites.from_coords([[0, 0], [0.02, 0], [0.3, 0], [1, 0], [30, 0]])
    rho = np.exp(-sites.coords[1:, :1])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    scores = rho * stats.norm.ppf(0.95) + np.sqrt(1 - rho**2) * nodes
    expected = -stats.norm.logsf(scores) @ weights / weights.sum()
    model = make_model("gaussian", sites, 1.0, 1.0)
    found = model_expectation(model, sites, np.zeros(4, int), np.arange(1, 5), 0.95)
    np.testing.assert_allclose(found, expected, atol=0.005)
