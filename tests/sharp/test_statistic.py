"""The sharp and focused statistics, against a plain statement and under idle changes."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats
from torch import distributions as D

import sbi_rui as rui
from sbi_rui.sharp.steps import StepBounds, best_step
from tests.sharp import plain

RNG = np.random.default_rng(0)
COUNTS, ROWS = RNG.negative_binomial(16 / 14, 4 / 18, 300), RNG.standard_t(6, 300)
X = RNG.normal(size=(150, 2)) * [1, 5] + [0, 20]
INTEGERS, LINE = (np.arange(400.0), np.ones(400)), (np.linspace(-25, 25, 5001), np.full(5001, 0.01))
BETAS = {"kl": 0, "density_power": 0.5, "l2": 1}


def spread(values):
    return np.ptp(np.quantile(values, [0.25, 0.75], method="inverted_cdf")) / 1.35


def mixture(part):
    def log_density(theta, x):
        weights, *own = theta.reshape(-1, 2)
        return special.logsumexp(part(x[:, None], *own), b=weights, axis=1)

    return log_density


def gumbel():
    space = rui.Box(loc=(-3, 3), scale=(0.2, 5))
    return rui.TorchModel(lambda t: D.Gumbel(t["loc"], t["scale"]), space)


FAMILIES = {  # the model, data, SciPy's density, nodes, and units (None for a box's width)
    "geometrics": (
        rui.GeometricMixture(2),
        COUNTS,
        mixture(lambda x, p: stats.geom.logpmf(x + 1, p)),
        (np.arange(25_000.0), np.ones(25_000)),  # a spare component's prob may be as low as 0.001
        [1] * 4,
    ),
    "poissons": (
        rui.PoissonMixture(2),
        COUNTS,
        mixture(stats.poisson.logpmf),
        INTEGERS,
        [1, 1, *[spread(COUNTS)] * 2],
    ),
    "normals": (
        rui.NormalMixture(2, sd=(0.5, 3)),
        ROWS,
        mixture(stats.norm.logpdf),
        LINE,
        [1, 1, *[spread(ROWS)] * 4],
    ),
    "negative binomial": (
        rui.NegativeBinomial(size=(0.1, 9)),
        COUNTS,
        lambda t, x: stats.nbinom.logpmf(x, t[1], t[1] / t.sum()),
        INTEGERS,
        [spread(COUNTS), 8.9],
    ),
    "bernoulli": (
        rui.Bernoulli(),
        COUNTS > 5,
        lambda t, x: stats.bernoulli.logpmf(x, t[0]),
        (np.arange(2), np.ones(2)),
        [1],
    ),
    "torch": (
        gumbel(),
        ROWS,
        lambda t, x: stats.gumbel_r.logpdf(x, *t),
        (LINE[0][1700:], LINE[1][1700:]),
        [6, 4.8],
    ),
}


def near_the_fit(test, count=6):
    cell = test.space.cells[0]
    theta = test.around_fit(200, np.random.default_rng(1))[len(test.hints) :]
    theta = cell.into_model(np.where(cell.is_weight, theta.clip(0.01), theta))  # none is idle
    inner = ((theta > cell.floor + 1e-3) & (theta < cell.ceiling - 1e-3)).all(axis=1)
    theta = theta[inner & (test.guard.p_value(theta) > 1e-6)]
    return theta[test.score(theta).argsort()][np.linspace(0, len(theta) - 1, count).astype(int)]


def parts_of(test, theta):
    """Each constituent test's p-value, from its room at a known level."""
    needed = np.log(np.array(test.shares) * 0.05)
    return np.exp(
        (1 - (np.sqrt(1 - 2 * needed) - test.constraints(theta, stats.norm.isf(0.05))) ** 2) / 2
    )


@pytest.mark.parametrize("divergence", BETAS)
@pytest.mark.parametrize("family", FAMILIES)
def test_one_variable_matches_the_plain_statement(family, divergence):
    model, rows, log_density, nodes, units = FAMILIES[family]
    test = rui.sharp_test(rows, model, divergence=divergence)
    cell, column = test.space.cells[0], len(units) - 1
    focused, theta = rui.focus(test, test.space.names[column]), near_the_fit(test)
    plane = linalg.null_space(cell.is_weight[None] * 1.0)
    ridge = np.diag(1 / (len(rows) * np.square(units)))
    for one, found in zip(theta, parts_of(focused, theta), strict=True):
        g, expected, metric, mass = plain.row_terms(
            log_density, one, BETAS[divergence], rows, *nodes
        )
        g, expected, room = (
            g / mass,
            expected / mass**2,
            (plane, cell.floor - one, cell.ceiling - one),
        )
        local, phi = plain.local(g, expected, ridge, *room)
        side = plain.side(g, expected, metric / mass, ridge, np.eye(len(one))[column], phi, *room)
        guard = test.guard.p_value(one)
        assert [found[1], 2 * found[2:].min()] == pytest.approx([local, side], rel=2e-3, abs=1e-9)
        assert test.p_value(one) == pytest.approx(
            min(1, guard / 0.1, local / 0.9), rel=2e-3, abs=1e-9
        )
        assert focused.p_value(one) == pytest.approx(
            min(1, guard / 0.1, local / 0.2, side / 0.7), rel=2e-3, abs=1e-9
        )


def regression(part):
    return lambda t, rows: part(rows[:, -1], t[0] + rows[:, :-1] @ t[1:3], *t[3:])


GLMS = {
    rui.LinearRegression: sm.families.Gaussian,
    rui.PoissonRegression: sm.families.Poisson,
    rui.LogisticRegression: sm.families.Binomial,
}
REGRESSIONS = {
    rui.LinearRegression: (
        X[:, 0] + ROWS[:150],
        regression(stats.norm.logpdf),
        (LINE[0][::10], 10 * LINE[1][::10]),
    ),
    rui.PoissonRegression: (
        COUNTS[:150],
        regression(lambda y, log: stats.poisson.logpmf(y, np.exp(log))),
        (INTEGERS[0][:70], INTEGERS[1][:70]),
    ),
    rui.LogisticRegression: (
        X[:, 0] > ROWS[:150],
        regression(lambda y, odds: stats.bernoulli.logpmf(y, special.expit(odds))),
        (np.arange(2), np.ones(2)),
    ),
}


@pytest.mark.parametrize("divergence", ["kl", "density_power"])
@pytest.mark.parametrize("model", REGRESSIONS)
def test_a_regressions_local_test_matches_the_plain_statement(model, divergence):
    y, log_density, (nodes, weights) = REGRESSIONS[model]
    test, linear = (
        rui.sharp_test((X, y), model(coef=(-0.2, 9)), divergence=divergence),
        model is rui.LinearRegression,
    )
    design, unit = np.column_stack([np.ones(150), X]), spread(y) if linear else 1
    ridge = linalg.block_diag(design.T @ design / 150, *[1] * linear) / (150 * unit**2)
    spared, cell = linear and divergence == "kl", test.space.cells[0]
    squares = sm.GLM(1.0 * y, design, GLMS[model]()).fit().resid_pearson ** 2
    raised = 1 + 6 * max(squares @ squares / squares.sum() ** 2 - 1 / 30, 0)
    theta = near_the_fit(test, 2)
    for one, found in zip(theta, parts_of(test, theta), strict=True):
        each = [
            plain.row_terms(
                log_density,
                one,
                BETAS[divergence],
                np.r_[x, own][None],
                np.column_stack([np.tile(x, (len(nodes), 1)), nodes]),
                weights,
            )
            for x, own in zip(X, y, strict=True)
        ]
        g, expected, _, mass = map(np.array, zip(*each, strict=True))
        room = np.eye(len(one))[:, : len(one) - spared], cell.floor - one, cell.ceiling - one
        local, _ = plain.local(
            g[:, 0] / mass.mean(),
            expected.mean(axis=0) / mass.mean() ** 2,
            ridge,
            *room,
            least=1 - spared,
            raised=raised if divergence == "kl" else 1,
        )
        assert found[1] == pytest.approx(local, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("beta", [0, 0.5])
@pytest.mark.parametrize(
    ("model", "theta", "log_density"),
    [
        (
            rui.MultivariateNormal(2, covariance=[[1, 0.4], [0.4, 2]]),
            [0.1, -0.1],
            lambda t, x: stats.multivariate_normal.logpdf(x, t, [[1, 0.4], [0.4, 2]]),
        ),
        (
            rui.CausalPair(center=False),
            [0.4, 0, 1.1],
            lambda t, x: stats.norm.logpdf(x - x[:, ::-1] * t[1::-1], 0, t[2]).sum(axis=1),
        ),
    ],
    ids=["normal", "causal"],
)
def test_two_variables_match_the_plain_statement(model, theta, log_density, beta):
    rows, theta = (
        np.random.default_rng(2).normal(size=(200, 2)) @ [[1, 0.5], [0, 1.2]],
        np.array(theta),
    )
    test = rui.sharp_test(rows, model, divergence=rui.DensityPower(beta) if beta else "kl")
    grid = np.stack(np.meshgrid(*[np.linspace(-10, 10, 81)] * 2), axis=-1).reshape(-1, 2)
    g, expected, _, mass = plain.row_terms(
        log_density, theta, beta, rows, grid, np.full(len(grid), 1 / 16)
    )
    first, second = map(spread, rows.T)
    units = [first, second] if len(theta) == 2 else [second / first, 1, min(first, second)]
    room = np.eye(len(theta))[:, theta != 0], np.full(len(theta), -9.0), np.full(len(theta), 9.0)
    local, _ = plain.local(
        g / mass, expected / mass**2, np.diag(1 / (200 * np.square(units))), *room
    )
    assert parts_of(test, theta[None])[0, 1] == pytest.approx(local, rel=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(2, 7))
def test_the_best_step_is_scipys(seed, size):
    rng = np.random.default_rng(seed)
    plane = linalg.null_space(np.r_[np.ones(size), 0, 0][None])
    root = rng.normal(size=(size + 1, size + 1)) * 10 ** rng.uniform(-1, 1, size + 1)
    matrix, pull = root @ root.T + 1e-3 * np.eye(size + 1), rng.normal(size=size + 1)
    low, high = -rng.random(size + 2) * (rng.random(size + 2) < 0.6), rng.random(size + 2)
    arrays = np.linalg.inv(matrix)[None], pull[None], plane, low[None], high[None]
    inverse, pulls, *room = map(torch.tensor, arrays)
    ours, theirs = (
        best_step(inverse, pulls, StepBounds(*room))[0].numpy(),
        plain.best(matrix, pull, plane, low, high),
    )
    assert (plane @ ours >= low - 1e-8).all() and (plane @ ours <= high + 1e-8).all()
    assert (
        pull @ ours - ours @ matrix @ ours / 2
        >= pull @ theirs - theirs @ matrix @ theirs / 2 - 1e-6
    )


@pytest.mark.parametrize("divergence", BETAS)
def test_units_order_and_labels_do_not_matter(divergence):
    def parts(rows, theta, **options):
        test = rui.sharp_test(rows, rui.NormalMixture(2), divergence=divergence, **options)
        return parts_of(rui.focus(test, "sorted_mean_2"), np.array([theta]))[0, 1:]

    theta = np.array([0.7, 0.3, -0.1, 0.3, 0.9, 1.5])
    first = parts(ROWS, theta)
    assert 0.001 < first.min() < 0.999
    np.testing.assert_allclose(parts(ROWS[::-1], theta, seed=1), first, rtol=1e-6)
    np.testing.assert_allclose(parts(ROWS, theta[[1, 0, 3, 2, 5, 4]]), first, rtol=1e-6)
    rescaled = theta * np.repeat([1, 1e4, 1e4], 2) + np.repeat([0, 3e5, 0], 2)
    np.testing.assert_allclose(parts(1e4 * ROWS + 3e5, rescaled), first, rtol=1e-4)


def test_a_regression_ignores_units_and_order_and_a_table_is_its_rows():
    def parts(x, y, theta):
        focused = rui.focus(rui.sharp_test((x, y), rui.LinearRegression()), "coef_1")
        return parts_of(focused, np.array([theta]))[0, 1:]

    y = X[:, 0] + ROWS[:150]
    dated = parts(
        X[::-1] * [1e-3, 1e4] + [0, 2e9],
        7 * y[::-1],
        [0.5 * 7 + 7 * 0.02 * 2e5, 7.7e3, -7 * 0.02e-4, 8.4],
    )
    np.testing.assert_allclose(dated, parts(X, y, [0.5, 1.1, -0.02, 1.2]), rtol=1e-4)
    values, counts = np.unique(COUNTS, return_counts=True)
    table, rows = (
        rui.sharp_test(values, rui.Poisson(), counts=counts),
        rui.sharp_test(COUNTS, rui.Poisson()),
    )
    assert parts_of(table, np.array([[4.4]]))[0, 1] == pytest.approx(
        parts_of(rows, np.array([[4.4]]))[0, 1]
    )


@pytest.mark.parametrize("divergence", BETAS)
@pytest.mark.parametrize(
    "model",
    [rui.GeometricMixture(3), rui.PoissonMixture(2), rui.NormalMixture(2), rui.NegativeBinomial()],
    ids=repr,
)
def test_faces_and_extremes_give_no_nan(model, divergence):
    test = rui.focus(
        rui.sharp_test(COUNTS if model.discrete else ROWS, model, divergence=divergence), "mean"
    )
    rng, (cell,) = np.random.default_rng(0), test.space.cells
    theta = np.tile(test.estimate, (300, 1))
    far = np.where(rng.random(theta.shape) < 0.5, cell.cutoff.lower, cell.cutoff.upper)
    theta = cell.into_model(np.where(rng.random(theta.shape) < 0.25, far, theta))
    assert not np.isnan(test.score(theta)).any() and test.contains(theta).any()


def test_a_torch_model_in_two_variables_agrees_with_the_built_in_one():
    def law(t):
        return D.Independent(D.Normal(torch.stack([t["a"], t["b"]], dim=1), 1.0), 1)

    rows, theta = np.random.default_rng(0).normal(0, 0.8, (400, 2)), np.array([[0.1, -0.08]])
    models = rui.TorchModel(law, rui.Box(a=(-1, 1), b=(-1, 1))), rui.MultivariateNormal(2)
    drawn, closed = (np.log(parts_of(rui.sharp_test(rows, m), theta)[0, 1]) for m in models)
    assert closed < -1 and drawn == pytest.approx(closed, rel=0.1)


@pytest.mark.long
def test_a_torch_mixture_sees_its_component_without_weight():
    def law(t):
        weights, rates = (
            torch.stack([t[f"{k}_1"], t[f"{k}_2"]], dim=1) for k in ("weight", "rate")
        )
        return D.MixtureSameFamily(D.Categorical(weights), D.Poisson(rates))

    space = rui.Product(rui.Simplex(2), rui.Box(rate_1=(1, 5), rate_2=(1, 5)))
    rows, theta = np.random.default_rng(3).poisson(3, 2000), np.array([[0, 1, 4.5, 2.95]])
    models = rui.TorchModel(law, space), rui.PoissonMixture(2, rate=(1, 5))
    own, built_in = (
        parts_of(rui.sharp_test(rows, m, divergence="l2"), theta)[0, 1] for m in models
    )
    assert built_in < 0.9 and own == pytest.approx(built_in, rel=0.02)
