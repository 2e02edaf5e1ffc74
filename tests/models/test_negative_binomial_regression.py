import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sbi_rui as rui
from tests.sharp import plain

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=400), "years": RNG.uniform(1, 4, 400)})
FRAME["y"] = RNG.negative_binomial(1.5, 1.5 / (1.5 + FRAME.years * np.exp(0.4 * FRAME.x)))
FORMULA = "y ~ x + offset(np.log(years))"
MODEL = rui.NegativeBinomialRegression().with_columns([])
COUNTS = np.arange(40_000.0)


def log_density(theta, y):
    return stats.nbinom.logpmf(y, theta[1], theta[1] / (theta[1] + np.exp(theta[0])))


def test_the_fit_is_that_of_statsmodels():
    theirs = smf.negativebinomial("y ~ x", FRAME, exposure=FRAME.years).fit(disp=0, gtol=1e-9)
    test = rui.sharp_test(FRAME, rui.NegativeBinomialRegression(formula=FORMULA))
    assert test.space.names == ("Intercept", "x", "size")
    np.testing.assert_allclose(test.estimate, theirs.params ** [1, 1, -1], atol=1e-4)
    found, usual = rui.confint(test, "x").iloc[0], theirs.conf_int().loc["x"]
    assert 1 < (found.upper - found.lower) / (usual[1] - usual[0]) < 1.4


@pytest.mark.long
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-6, 4), st.floats(-2, 6), st.sampled_from([0, 0.5]))
def test_densities_slopes_and_integrals_are_the_plain_sums(log_mean, log_size, power):
    theta = np.array([log_mean, np.exp(log_size)])
    given, rows = torch.tensor(theta[None]), torch.tensor(COUNTS[:30, None])
    weights = np.exp((1 + power) * log_density(theta, COUNTS))
    slopes, (mean, size) = plain.slopes_of(log_density, theta, COUNTS), np.exp([log_mean, log_size])
    rising = np.r_[0, np.cumsum(1 / (size + COUNTS[:-1]))]  # differences drown at a large size
    slopes[:, 1] = rising - np.log1p(mean / size) + (mean - COUNTS) / (mean + size)
    np.testing.assert_allclose(MODEL.log_density(given, rows)[0], log_density(theta, COUNTS[:30]))
    units = np.sqrt(weights @ slopes**2)
    ours = torch.cat(MODEL.row_gradients(given, rows)).T.numpy()
    np.testing.assert_allclose(ours / units, slopes[:30] / units, rtol=1e-4, atol=5e-3)
    mass, first, second = MODEL.row_moments(given, rows[:1], power)
    second = np.array([float(second.get(pair, 0)) for pair in ((0, 0), (1, 1), (0, 1))]) / [
        *units**2,
        units.prod(),
    ]
    assert float(mass) == pytest.approx(weights.sum(), rel=1e-4)
    np.testing.assert_allclose(np.ravel(first) / units, weights @ slopes / units, atol=2e-3)
    np.testing.assert_allclose(second, [1, 1, weights @ (slopes / units).prod(axis=1)], atol=2e-3)


@pytest.mark.parametrize("log_mean", [-1e8, -20, 0, 30, 600])
@pytest.mark.parametrize("size", [1e-11, 1e-7, 1e-6, 1e-4])
def test_the_integral_holds_at_a_tiny_size(log_mean, size):
    given, row = torch.tensor([[log_mean, size]]).double(), torch.zeros(1, 1).double()
    plain_sum = np.exp(1.5 * log_density([log_mean, size], COUNTS)).sum()
    assert float(MODEL.power_integral(given, 0.5, row)) == pytest.approx(plain_sum, rel=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize(("divergence", "replicates"), [("kl", 60), ("density_power", 16)])
def test_it_holds_the_level_when_it_is_right(divergence, replicates):
    def simulate(n, rng):
        x = rng.normal(size=n)
        return x, rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * x)))

    options = {"n": 200, "replicates": replicates, "sizes": 0, "progress": False, "method": "sharp"}
    study = rui.coverage_study(
        simulate,
        rui.NegativeBinomialRegression(),
        divergence=divergence,
        projection=[1, 0.4, 2],
        alternatives=[[1, 0, 2], [1, 0.4, 0.7]],  # each about five standard errors away
        **options,
    ).replicates
    assert study.covered.mean() >= 0.95 - 2.5 * (0.05 * 0.95 / replicates) ** 0.5
    assert study[["rejected_1", "rejected_2"]].mean().min() > 0.8


def test_counts_without_overdispersion_leave_the_size_open():
    frame = FRAME.assign(y=RNG.binomial(10, 0.3, 400))
    test = rui.sharp_test(frame, rui.NegativeBinomialRegression(formula="y ~ x"))
    assert test.estimate[0] == pytest.approx(np.log(frame.y.mean()), abs=0.01)
    assert test.contains([*test.estimate[:2], 1e12]) and not test.contains([*test.estimate[:2], 1])
