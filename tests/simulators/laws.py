"""Samples against closed forms. Each function returns the worst error in standard errors."""

import numpy as np
import torch
from scipy import stats

from tailfield.families.brown_resnick import BrownResnick
from tailfield.simulators.base import Given
from tailfield.simulators.sampling import make_sampler

LIMIT = 4.8  # A thousand honest comparisons pass it 998 times in a thousand.


def some_pairs(n_sites, count=40):
    """Neighbours in the list, and pairs at random."""
    rng = np.random.default_rng(0)
    first = rng.integers(n_sites - 1, size=count)
    step = np.where(np.arange(count) % 2, 1, rng.integers(1, n_sites, count))
    return first, (first + step) % n_sites


def exponential_error(values):
    """Columns against the unit exponential: their means, and their shares below three points."""
    points = np.array([0.1, 0.7, 2.5])
    expected = 1 - np.exp(-points)
    shares = (values[:, :, None] < points).mean(0)
    errors = [values.mean(0) - 1, (shares - expected) / np.sqrt(expected * (1 - expected))]
    return max(np.abs(error).max() for error in errors) * np.sqrt(len(values))


def max_stable_error(values, model, sites):
    """1/Z is unit exponential, and so is θ / max(Z_i, Z_j)."""
    inverse = values if model.process.scale == "exponential" else 1 / values
    first, second = some_pairs(len(sites))
    with torch.no_grad():
        theta = model.process.theta(torch.from_numpy(model.geometry.pairs(sites, first, second)))
    least = np.minimum(inverse[:, first], inverse[:, second]) * theta.numpy()
    return exponential_error(np.hstack([inverse[:, first], least]))


def pareto_error(values, model, sites):
    """The risk is standard Pareto, and every site exceeds 1 equally often. Given Z_i > 1, Z_j does
    so with chance χ, and log(Z_j / Z_i) is normal with mean −γ and variance 2γ."""
    risk = model.events.risk
    errors = [exponential_error(np.log(risk(values, sites))[:, None])]
    first, second = some_pairs(len(sites))
    if risk.site is not None:
        first = np.full(len(sites) - 1, sites.index([risk.site])[0])
        second = np.delete(np.arange(len(sites)), first[0])
    else:
        counts = (values > 1).sum(0)
        errors.append(np.abs(np.sqrt(counts) - np.sqrt(counts.mean())).max() * 2)
    for i, j, gamma in zip(first, second, model.geometry.pairs(sites, first, second), strict=True):
        above = values[values[:, i] > 1]
        n, chi = len(above), BrownResnick().chi(torch.tensor(gamma)).item()
        errors.append(abs((above[:, j] > 1).sum() - n * chi) / np.sqrt(n * chi * (1 - chi) + 1))
        if gamma < 300:  # Further apart, values underflow.
            normal = (np.log(above[:, j] / above[:, i]) + gamma) / np.sqrt(2 * gamma)
            errors += [abs(normal.mean()) * np.sqrt(n), abs(normal.std() - 1) * np.sqrt(2 * n)]
    return max(errors)


def conditional_ranks(model, sites, n_given, fields, draws, dry=0.0):
    """The true values' ranks among draws given the first sites, scattered to be uniform on (0, 1):
    at two sites, and of the mean and the maximum of the logarithms. A share `dry` of the given
    values is only known to be that low. With them, each field's R-hat."""
    sampler, rng = make_sampler(model, sites), np.random.default_rng(0)
    truths, ranks, rhats = sampler.draw(fields, rng), [], []
    limit = np.quantile(sampler.draw(200, rng), dry) if dry else 0
    for truth in truths:
        known = truth[:n_given]
        ends = np.where(known > limit, known, 0), np.maximum(known, limit)
        drawn = sampler.given_values(Given(np.arange(n_given), *ends, not dry), draws, rng)
        assert (drawn.values[:, :n_given] >= ends[0] * (1 - 1e-6)).all()
        assert (drawn.values[:, :n_given] <= ends[1] * (1 + 1e-6)).all()
        logs = np.log(np.vstack([truth, drawn.values])[:, n_given:])
        figures = np.column_stack([logs[:, :2], logs.mean(axis=1), logs.max(axis=1)])
        ranks.append(((figures[1:] < figures[0]).sum(axis=0) + rng.random(4)) / (draws + 1))
        rhats.append(drawn.rhat)
    return np.array(ranks), np.array(rhats)


def uniformity(ranks):
    """The least p-value of the columns' Kolmogorov–Smirnov tests, of level and of spread."""
    both = np.hstack([ranks, np.abs(2 * ranks - 1)])
    return stats.ks_1samp(both, stats.uniform.cdf).pvalue.min()
