"""A new regression needs only its law and a guess. Two are written here as a contributor would."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import integrate, optimize, special, stats

import sbi_rui as rui
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.predictors import Linear, Scalar
from sbi_rui.sharp.tests import SharpTest

RNG = np.random.default_rng(0)
X = RNG.standard_normal((600, 2))
WAITS = RNG.gamma(2, np.exp(1 + 0.5 * X[:, 0]) / 2)
VISITS = RNG.poisson(np.exp(1 + 0.5 * X[:, 0])) * (RNG.random(600) > special.expit(X[:, 1] - 1))


class Gamma(Regression):
    link, least = "log", 0

    def scalars(self):
        return [Scalar("shape", None)]

    def log_density_at(self, at, y, x):
        log_mean, shape = at
        scaled = shape * y / log_mean.exp()
        return shape * scaled.log() - scaled - y.log() - shape.lgamma()

    def mean_and_sd_at(self, at, x):
        return at[0].exp(), at[0].exp() / at[1].sqrt()

    def guess(self, rows, weights):
        line = self.coefficients.least_squares(rows, weights, np.log(rows[:, -1]))
        return self.predictors.pack(line, 1.0)


class ExtraZeros(Regression):
    """The first column acts on the rate, and the second on the odds of an extra zero."""

    discrete, link, least = True, "log", 0

    def linear_predictors(self):
        return [Linear(["a", "b"], [None] * 2), Linear(["c", "d"], [None] * 2, first=1)]

    def log_density_at(self, at, y, x):
        log_rate, log_odds = at
        count = y * log_rate - log_rate.exp() - (y + 1).lgamma()
        both = torch.where(y == 0, torch.logaddexp(count, log_odds), count)
        return both - torch.nn.functional.softplus(log_odds)

    def mean_and_sd_at(self, at, x):
        return at[0].exp(), (at[0] / 2).exp()

    def guess(self, rows, weights):
        line = self.coefficients.least_squares(rows, weights, self.linked(rows[:, -1]))
        return self.predictors.pack(line, [0, 0])


@pytest.mark.parametrize("shape", [0.8, 2, 40])
@pytest.mark.parametrize("power", [0, 0.5])
def test_the_default_integrals_are_those_of_quadrature(shape, power):
    model = Gamma().bound_to((X[:, :1], WAITS))
    theta, row = torch.tensor([[1.0, 0, shape]]).double(), torch.ones(1, 2).double()
    mass, first, second = model.row_moments(theta, row, power)
    shape = float(theta[0, 2])

    def plain(k):
        def integrand(y):
            density = stats.gamma.pdf(y, shape, scale=np.e / shape)
            return density ** (1 + power) * (shape * (y / np.e - 1)) ** k

        return sum(integrate.quad(integrand, *ends)[0] for ends in ((0, 1), (1, 9), (9, np.inf)))

    found = [float(own) for own in (mass, first[0], second[0, 0])]
    np.testing.assert_allclose(found, [plain(k) for k in range(3)], rtol=1e-4, atol=1e-5)


def test_a_gamma_regression_agrees_with_statsmodels():
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(WAITS, sm.add_constant(X), family).fit(cov_type="HC0")
    table = rui.fit((X, WAITS), Gamma()).table()[:3]
    np.testing.assert_allclose(table.estimate, theirs.params, atol=1e-5)
    ratios = (table.upper - table.lower) / np.ptp(theirs.conf_int(), axis=1)
    assert 1 < ratios.min() <= ratios.max() < 1.2
    with pytest.raises(rui.InputError, match="must exceed 0"):
        rui.fit((X, WAITS - 1), Gamma())


def test_two_linear_predictors_agree_with_a_plain_fit():
    def loss(theta):
        rate, zero = (
            np.exp(theta[0] + theta[1] * X[:, 0]),
            special.expit(theta[2] + theta[3] * X[:, 1]),
        )
        chances = zero * (VISITS == 0) + (1 - zero) * stats.poisson.pmf(VISITS, rate)
        return -np.log(chances + 1e-300).sum()

    table = rui.fit((X, VISITS), ExtraZeros()).table()
    np.testing.assert_allclose(
        table.estimate, optimize.minimize(loss, [1, 0.5, -1, 1]).x, atol=1e-4
    )
    assert (table.basis == "profile").all()


@pytest.mark.parametrize("divergence", ["kl", "density_power"])
@pytest.mark.parametrize(
    ("model", "y", "truth"),
    [(Gamma(), WAITS, [1, 0.5, 0, 2]), (ExtraZeros(), VISITS, [1, 0.5, -1, 1])],
)
def test_the_sharp_test_holds_the_truth_and_rejects_a_wrong_slope(model, y, truth, divergence):
    split = rui.SplitTest(model, (X, y), truth, divergence=divergence, groups=np.arange(600) // 2)
    test = SharpTest(split)  # its guard's rival is the truth, which spares the fits
    local = test.log_adjusted_p(np.array([truth, np.add(truth, [0, 0.2, 0, 0])]))[:, 1]
    assert local[0] > np.log(0.01) > local[1]
