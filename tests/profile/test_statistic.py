"""The profile interval and its guard, against their plain statements."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import sbi_rui as rui
from sbi_rui.fitting.newton import minimise
from sbi_rui.profile.checks import Surface
from sbi_rui.profile.influence import Point
from sbi_rui.profile.target import Target
from tests.profile.plain import Plain, guards_p

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(1)
X = RNG.normal(size=(150, 2))
DESIGN, ETA, GROUPS = np.c_[np.ones(150), X], 0.5 + X @ [0.4, -0.2], np.arange(150) // 3
COUNTS, REAL = RNG.negative_binomial(3, 3 / (3 + np.exp(ETA))), ETA + RNG.standard_t(6, 150)
YES = 1 * (RNG.logistic(size=150) < ETA)
MIXED = RNG.normal(5.0 * (RNG.random(300) < 0.6))


def pearson(theta):
    rate = np.exp(DESIGN @ theta)
    return max(1, np.mean((COUNTS - rate) ** 2 / rate))


def power_losses(theta, beta=0.5):
    density = stats.norm.pdf(REAL, DESIGN @ theta[:3], theta[3])
    integral = (2 * np.pi * theta[3] ** 2) ** (-beta / 2) / (1 + beta) ** 0.5
    return integral - (1 + 1 / beta) * density**beta


def power_dispersion(theta, beta=0.5):
    """For a step in the coefficients alone."""
    return (1 + beta) ** 2.5 / (1 + 2 * beta) ** 1.5 * (2 * np.pi * theta[3] ** 2) ** (-beta / 2)


def negative_binomial(theta):
    return -stats.nbinom.logpmf(
        COUNTS, theta[3], theta[3] / (theta[3] + np.exp(DESIGN @ theta[:3]))
    )


REGRESSIONS = {  # the model, its response, each row's loss, and φ
    "poisson": (
        rui.PoissonRegression(),
        COUNTS,
        lambda t: -stats.poisson.logpmf(COUNTS, np.exp(DESIGN @ t)),
        pearson,
    ),
    "logistic": (
        rui.LogisticRegression(),
        YES,
        lambda t: -special.log_expit((2 * YES - 1) * (DESIGN @ t)),
        None,
    ),
    "linear": (
        rui.LinearRegression(),
        REAL,
        lambda t: -stats.norm.logpdf(REAL, DESIGN @ t[:3], np.exp(t[3])),
        None,
    ),
}


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_coefficients_interval_is_the_plain_one(name, groups):
    model, y, losses, dispersion = REGRESSIONS[name]
    fit = rui.fit((X, y), model, groups=groups, alpha=0.1)
    plain = Plain(losses, fit.test.estimate + 0.02, 1, groups, dispersion or (lambda theta: 1))
    if groups is not None:
        mean = {"poisson": np.exp, "logistic": special.expit}.get(name, np.array)(
            DESIGN @ plain.fit[:3]
        )
        variances = {"poisson": mean, "logistic": mean * (1 - mean)}.get(name, np.ones(150))
        plain.allow_for_groups(DESIGN, y - mean, variances)
    found = fit.table("coef_1").iloc[0]
    np.testing.assert_allclose(
        [found.lower, found.upper], plain.interval(0.1, plain.bias), atol=1e-3 * plain.error
    )
    assert found.usual_upper - found.estimate == pytest.approx(1.644854 * plain.error, rel=1e-4)
    z = plain.z(value := found.estimate + 1.2 * plain.error) - plain.bias
    assert fit.p_value("coef_1", value) == pytest.approx(
        2 * stats.t.sf(z, plain.freedom) / 0.8, rel=2e-3
    )


def test_under_density_power_the_dispersion_is_the_models():
    found = (
        rui.fit((X, REAL), rui.LinearRegression(), divergence="density_power")
        .table("coef_1")
        .iloc[0]
    )
    plain = Plain(power_losses, np.array([0.5, 0.4, -0.2, 1]), 1, dispersion=power_dispersion)
    np.testing.assert_allclose(
        [found.lower, found.upper], plain.interval(), atol=0.02 * plain.error
    )


@pytest.mark.parametrize(
    ("quantity", "j"), [("sorted_weight_1", 0), ("sorted_mean_2", 2), ("sorted_sd_1", 3)]
)
def test_a_mixtures_interval_and_checks_are_the_plain_ones(quantity, j):
    def losses(theta):
        weight = theta[0].clip(0.01, 0.99)
        densities = stats.norm.pdf(MIXED[:, None], theta[1:3], abs(theta[3:]))
        return -np.log(densities @ [weight, 1 - weight])

    fit, plain = rui.fit(MIXED, rui.NormalMixture(2)), Plain(losses, np.array([0.4, 0, 5, 1, 1]), j)
    found, guard = fit.table(quantity).iloc[0], fit.test.guard
    assert found.basis == "profile" and fit.local_fits.loss[0] == pytest.approx(
        losses(plain.fit).sum()
    )
    # A row's leverage, alone of all the parts, changes a little with the log of an sd.
    np.testing.assert_allclose(
        [found.lower, found.upper], plain.interval(), atol=0.02 * plain.error
    )
    best, coordinates = guard.minima[0], guard.loss.coordinates
    function = rui.focus(fit.test, quantity).quantity.function
    surface = Surface(
        Point(guard.loss, best.x, coordinates.bounds(best.cell)),
        Target(function, None, coordinates),
    )
    assert [surface.bias, surface.error] == pytest.approx(
        [plain.bias, plain.curvature_error], rel=0.01
    )


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
def test_the_checks_of_a_regression_are_the_plain_ones(groups):
    guard = rui.sharp_test((X, COUNTS), rui.NegativeBinomialRegression(), groups=groups).guard
    best, coordinates = guard.minima[0], guard.loss.coordinates
    surface = Surface(
        Point(guard.loss, best.x, coordinates.bounds(best.cell)), Target(None, 2, coordinates)
    )
    plain = Plain(negative_binomial, best.theta, 2, groups)
    assert [surface.bias, surface.error] == pytest.approx(
        [plain.bias, plain.curvature_error], rel=0.01
    )


def test_the_bias_of_a_vectors_length_and_of_an_sd_are_their_closed_forms():
    def surface(test, function, column):
        best, coordinates = test.guard.minima[0], test.guard.loss.coordinates
        point = Point(test.guard.loss, best.x, coordinates.bounds(best.cell))
        return Surface(point, Target(function, column, coordinates))

    rows = np.random.default_rng(0).normal(size=(2000, 21))
    length = np.linalg.norm((0.1 + rows[:, :5]).mean(axis=0)) * 2000**0.5  # in standard errors
    found = surface(
        rui.sharp_test(0.1 + rows[:, :5], rui.MultivariateNormal(5)),
        lambda t: np.linalg.norm(t, axis=1),
        None,
    )
    assert [found.bias, found.shift] == pytest.approx([(5 - 1) / (2 * length)] * 2, rel=0.05)
    found = surface(rui.sharp_test((rows[:, 1:], rows[:, 0]), rui.LinearRegression()), None, 21)
    assert found.shift == pytest.approx(-21 / (2 * 2000) ** 0.5, rel=0.1)


@pytest.mark.parametrize("divergence", ["kl", "l2"])
def test_the_guard_is_the_plain_one(divergence):
    values, counts = np.unique(COUNTS, return_counts=True)
    guard = rui.sharp_test(values, rui.Poisson(), counts=counts, divergence=divergence).guard
    _, rivals, folds = guard.fitted
    rows, fold = values[folds.row].repeat(folds.count), folds.fold.repeat(folds.count)

    def overlap(rate):
        return special.i0e(2 * rate)

    def losses(rate, rows=rows):
        density = stats.poisson.pmf(rows, rate)
        return -np.log(density) if divergence == "kl" else overlap(rate) - 2 * density

    assert sorted(rows) == sorted(COUNTS) and np.bincount(fold).tolist() == [30] * 5
    for k, (rival,) in enumerate(rivals):
        best = optimize.minimize_scalar(
            lambda r, k=k: losses(r, rows[fold != k]).sum(), bounds=(0.1, 9)
        )
        assert rival == pytest.approx(best.x, rel=1e-3)
    scale = overlap(guard.pilot_law.theta.item())
    options = {"ceiling": 5} if divergence == "kl" else {"unit": 2 * scale, "scale": scale}
    for rate in (0.3, 1.2, 1.7, 2.5, 4):
        wanted = guards_p(losses(rate) - losses(rivals[fold, 0]), **options)
        assert guard.p_value([rate]) == pytest.approx(wanted, rel=1e-6)


def test_with_no_events_the_guard_and_the_interval_go_by_the_chance_of_none():
    test = rui.sharp_test(np.zeros(50), rui.Poisson())
    assert test.guard.p_value([0.04]) == pytest.approx(np.exp(-50 * 0.04), rel=1e-3)
    assert rui.confint(test).upper.item() == pytest.approx(-np.log(0.8 * 0.05) / 50, rel=0.03)
    robust = rui.confint(rui.sharp_test(np.zeros(200), rui.Bernoulli(), divergence="l2"))
    assert 1 < robust.upper.item() / (1 - 0.05 ** (1 / 200)) < 2.5


def test_the_guard_keeps_groups_whole_and_ignores_their_order():
    order = np.random.default_rng(0).permutation(150)
    first, second = (
        rui.sharp_test(
            (X[own], COUNTS[own]), rui.PoissonRegression(), groups=GROUPS[own], seed=k
        ).guard
        for k, own in enumerate([np.arange(150), order])
    )
    assert first.p_value([0.2, 0.2, 0]) == pytest.approx(second.p_value([0.2, 0.2, 0]))
    assert len({*zip(first.sample.groups.group, first.fitted.folds.fold, strict=True)}) == 50


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-0.5, 0.6), min_size=2, max_size=2))
def test_the_solver_respects_bounds_as_scipy_does(ends):
    (_, _, losses, _), bounds = REGRESSIONS["poisson"], [(None, None), (ends[0], 2), (-2, ends[1])]
    model = rui.PoissonRegression(coef=dict(zip(["coef_1", "coef_2"], bounds[1:], strict=True)))
    loss = rui.sharp_test((X, COUNTS), model).guard.loss
    limits = loss.coordinates.bounds(loss.coordinates.space.cells[0])
    found = minimise(loss, np.array([[2.0, 1, -1]]), limits[None], 100)
    theirs = optimize.minimize(lambda t: losses(t).sum(), [0, 1, -1], bounds=bounds, tol=1e-13)
    assert found.converged.all() and found.x[0] == pytest.approx(theirs.x, abs=1e-4)


def test_a_torch_model_gets_the_built_in_models_interval():
    model = rui.TorchModel(
        lambda t: torch.distributions.Normal(t["mean"], t["sd"]),
        rui.Box(mean=(-1e5, 1e5), sd=(0.01, 99)),
    )
    for divergence in ("kl", "l2"):
        ours, built_in = (
            rui.confint(rui.sharp_test(REAL, own, divergence=divergence))
            for own in (model, rui.Normal())
        )
        np.testing.assert_allclose(ours.iloc[:, :3], built_in.iloc[:, :3], atol=0.005)
