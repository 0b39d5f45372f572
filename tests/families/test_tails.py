import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from tailfield.families.brown_resnick import BrownResnick, InvertedBrownResnick
from tailfield.families.extremal_t import ExtremalT, Schlather
from tailfield.families.max_stable import MaxStable
from tailfield.families.tails import log_normal_cdf, log_student_cdf

X, Y = torch.from_numpy(np.exp(np.random.default_rng(0).normal(0, 1.5, (2, 500))))
GAMMA = torch.from_numpy(np.geomspace(1e-6, 1, 500))


def test_the_normal_tail_matches_scipy():
    w = np.linspace(-300, 10, 1001)
    assert log_normal_cdf(torch.from_numpy(w)) == pytest.approx(special.log_ndtr(w), abs=1e-9)


@pytest.mark.parametrize("df", [1.2, 2.0, 5.4, 101.0])
def test_the_student_tail_matches_scipy(df):
    w = np.sinh(np.linspace(-6, 12, 2001))
    found = log_student_cdf(torch.from_numpy(w), df)
    assert found == pytest.approx(np.log(special.stdtr(df, w)), abs=1e-6)


def test_the_student_tail_goes_on_where_scipy_underflows():
    w, df = -1e6, 80.0
    power_law = stats.t.logpdf(w, df) + np.log(-w / df)
    assert log_student_cdf(torch.tensor([w], dtype=torch.float64), df) == pytest.approx(power_law)


@pytest.mark.parametrize("df", [0.2, 1.0, 4.4, 100.0])
def test_the_extremal_t_expansion_has_scipys_exponent(df):
    x, y, gamma = X.numpy(), Y.numpy(), GAMMA.numpy()
    spread = np.sqrt(gamma * (2 - gamma) / (df + 1))
    shares = [special.stdtr(df + 1, (r ** (1 / df) - 1 + gamma) / spread) for r in (y / x, x / y)]
    exponent = shares[0] / x + shares[1] / y
    assert ExtremalT(df).expansion(0, x, y, gamma)[0] == pytest.approx(-exponent, rel=1e-8)
    partial, seen = ExtremalT(df).expansion(1, x, y, gamma)[0], shares[0] > 1e-190
    assert np.exp(partial + exponent)[seen] == pytest.approx((shares[0] / x**2)[seen], 1e-7, 0)


def test_schlather_is_extremal_t_with_one_degree_of_freedom():
    found = Schlather().log_density(X, Y, GAMMA)
    assert found == pytest.approx(ExtremalT(1.0).log_density(X, Y, GAMMA), abs=1e-6)


def test_the_quick_brown_resnick_density_is_the_general_one():
    process = BrownResnick()
    plain = MaxStable.log_density(process, X, Y, GAMMA)
    assert process.log_density(X, Y, GAMMA) == pytest.approx(plain, rel=1e-10)


@pytest.mark.parametrize("gamma", [1e-5, 1e-4, 1e-3, 1e-2])
def test_the_inverted_censored_term_does_not_cancel_for_close_pairs(gamma):
    def at(method, y):
        return method(*torch.tensor([[6.0], [y], [gamma]], dtype=torch.float64)).item()

    process = InvertedBrownResnick()
    peak = at(process.log_density, 3.0)
    area = integrate.quad(
        lambda y: np.exp(at(process.log_density, y) - peak), 1, 3, points=[2.9, 2.99, 2.999]
    )[0]
    assert at(process.log_partial, 3.0) == pytest.approx(peak + np.log(area), abs=1e-6)
