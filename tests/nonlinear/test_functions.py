"""A user's own law or loss."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, stats
from torch import distributions as D

import sbi_rui as rui
from sbi_rui.models.custom.torch_densities import log_prob_of
from sbi_rui.models.custom.torch_integrals import power_integral
from sbi_rui.models.nonlinear.roughness import Roughness

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(1)
X = RNG.standard_normal(500)
MEAN, DESIGN, LINE = np.exp(0.3 + 0.5 * X), sm.add_constant(X), {"a": 0, "b": 0}
ROWS = pd.DataFrame(
    {
        "x": X,
        "count": RNG.poisson(MEAN),
        "wait": RNG.gamma(3, MEAN / 3),
        "heavy": 1 + X + RNG.standard_t(4, 500),
        "light": 1 + X + RNG.uniform(-1, 1, 500),
        "name": "a",
    }
)
ENDS = ["estimate", "lower", "upper"]


def line(theta, x):
    return theta["a"] + theta["b"] * x["x"]


def poisson(theta, x):
    return D.Poisson(line(theta, x).exp())


def gamma(theta, x):
    return D.Gamma(theta["shape"], theta["shape"] / line(theta, x).exp())


def student(theta, x):
    return D.StudentT(theta["log_df"].exp(), line(theta, x), theta["scale"])


def upper_quartile(theta, x):
    residual = x["heavy"] - line(theta, x)
    return torch.maximum(0.75 * residual, -0.25 * residual)


@pytest.mark.parametrize(
    ("make", "response", "more", "family"),
    [
        (poisson, "count", {}, sm.families.Poisson()),
        (gamma, "wait", {"shape": 1}, sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_a_law_with_covariates_agrees_with_statsmodels(make, response, more, family):
    theirs = sm.GLM(ROWS[response].to_numpy(), DESIGN, family).fit(cov_type="HC0", tol=1e-12)
    table = rui.fit(ROWS, rui.TorchRegression(make, response=response, start=LINE | more)).table()[
        :2
    ]
    np.testing.assert_allclose(table.estimate, theirs.params, atol=1e-5)
    ratios = (table.upper - table.lower) / np.ptp(theirs.conf_int(), axis=1)
    assert 1 < ratios.min() <= ratios.max() < 1.25


def test_a_student_regression_agrees_with_scipy():
    def loss(t):
        return -stats.t.logpdf(ROWS.heavy, np.exp(t[3]), t[0] + t[1] * X, t[2]).sum()

    model = rui.TorchRegression(student, response="heavy", start=LINE | {"scale": 1, "log_df": 2})
    plain = optimize.minimize(loss, [1, 1, 1, 1]).x
    np.testing.assert_allclose(rui.fit(ROWS, model).test.estimate, plain, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_parameter_that_runs_off_is_open_and_leaves_the_others_narrow(seed):
    rows = ROWS.assign(light=1 + X + np.random.default_rng(seed).uniform(-1, 1, 500))
    model = rui.TorchRegression(student, response="light", start=LINE | {"scale": 1, "log_df": 2})
    table = (fit := rui.fit(rows, model)).table()
    assert table.upper["log_df"] == np.inf and (table.basis == "profile").all()
    usual = np.ptp(sm.OLS(rows.light.to_numpy(), DESIGN).fit(cov_type="HC0").conf_int()[1])
    assert table.upper["b"] - table.lower["b"] < 1.2 * usual
    assert any("log_df runs off" in text for text in fit.warnings)


@pytest.mark.parametrize(
    "divergence", [pytest.param("density_power", marks=pytest.mark.long), "l2"]
)
def test_a_robust_divergence_gives_what_the_built_in_model_does(divergence):
    model = rui.TorchRegression(poisson, response="count", start=LINE)
    fits = [
        rui.fit(ROWS[:200], own, divergence=divergence)
        for own in (model, rui.PoissonRegression(formula="count ~ x"))
    ]
    np.testing.assert_allclose(*(own.table()[ENDS] for own in fits), atol=2e-3)
    theta = fits[0].test.estimate + np.c_[[0, 0.1], [0.1, 0]]
    np.testing.assert_allclose(*(own.test.p_value(theta) for own in fits), rtol=0.1)


@pytest.mark.parametrize("large", [3.0, 1e9, 1e40])
def test_densities_keep_their_digits_near_their_limits(large):
    y, large = torch.arange(5.0).double(), torch.tensor([large], dtype=torch.float64)
    found = log_prob_of(law := D.StudentT(large, 0 * large, 0 * large + 2))(y)
    plain = stats.t(min(large.item(), 1e9), 0, 2)
    np.testing.assert_allclose(found, plain.logpdf(y), atol=1e-6)
    grid = np.linspace(-200, 200, 8001)
    assert power_integral(law, 1).item() == pytest.approx(
        (plain.pdf(grid) ** 2).sum() * 0.05, rel=1e-5
    )
    found = log_prob_of(D.NegativeBinomial(large, logits=(2 / large).log()))(y)
    plain = stats.nbinom(3, 0.6) if large == 3 else stats.poisson(2)
    np.testing.assert_allclose(found, plain.logpmf(y), atol=1e-6)


@pytest.mark.parametrize("unit", [1, pytest.param(1e-9, marks=pytest.mark.long)])
def test_a_quantile_loss_agrees_with_statsmodels_in_any_unit(unit):
    theirs = sm.QuantReg(ROWS.heavy.to_numpy(), DESIGN).fit(0.75)
    model = rui.LossModel(lambda theta, x: unit * upper_quartile(theta, x), start=LINE)
    table = rui.fit(ROWS, model).table()
    np.testing.assert_allclose(table.estimate, theirs.params, atol=2e-3)
    ratios = (table.upper - table.lower) / np.ptp(theirs.conf_int(), axis=1)
    assert 0.8 < ratios.min() <= ratios.max() < 1.7 and (table.basis == "profile").all()


def squares(curve):
    return lambda theta, x: (x["heavy"] - curve(theta, x)) ** 2


def step(theta, x):
    return torch.where(x["x"] > theta["a"], theta["b"], 0)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (squares(line), Roughness.SMOOTH),
        (upper_quartile, Roughness.KINKS),
        (lambda t, x: (x["count"] - t["a"]).abs() + (x["x"] - t["b"]) ** 2, Roughness.CORNER),
        (squares(step), Roughness.JUMPS),
    ],
)
def test_roughness_is_seen_without_being_told(loss, expected):
    test = rui.sharp_test(ROWS, rui.LossModel(loss, start={"a": 0.1, "b": 1}))
    assert test.guard.loss.roughness == expected and test.is_guard_alone


@pytest.mark.long
def test_a_jumps_interval_holds_the_best_point_of_a_grid():
    model = rui.LossModel(squares(step), start={"a": 0.1, "b": 1})
    row, grid = rui.fit(ROWS, model).table("a").iloc[0], np.mgrid[-3:3:601j, 0:4:81j].reshape(2, -1)
    named = dict(zip("ab", torch.tensor(grid)[..., None], strict=True))
    losses = squares(step)(
        named, {name: torch.tensor(ROWS[name].to_numpy()) for name in ROWS.select_dtypes("number")}
    )
    assert row.basis == "widened"
    assert -3 < row.lower <= grid[0, losses.sum(dim=1).argmin()] <= row.upper < 3


def test_an_end_that_the_function_sets_is_warned_of():
    def loss(theta, x):
        return (x["x"] - X.mean() + 0.02 - theta["a"].sqrt() ** 2) ** 2

    fit = rui.fit(ROWS, rui.LossModel(loss, start={"a": 1}))
    assert any("undefined at θ" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("loss", "says"),
    [
        (lambda t, x: (x["x"] - t["a"]).square().sum(1), r"shape \(B, n\).*not their sum"),
        (lambda t, x: (x["z"] - t["a"]) ** 2, "Unknown column 'z'"),
        (lambda t, x: (x["x"] - t["c"]) ** 2, "Unknown parameter 'c'.*Give it a start"),
        (lambda t, x: (x["name"] - t["a"]) ** 2, "holds labels"),
        (lambda t, x: (x["x"] - np.exp(t["a"])) ** 2, "NumPy.*torch.exp"),
        (lambda t, x: x["x"] * (1 if t["a"] > 0 else 2), "torch.where"),
        (lambda t, x: (x["x"] - (t["a"] - 1).log()) ** 2, "row 0 .* NaN at the start"),
        (lambda t, x: (x["x"] - x["x"].mean() - t["a"]) ** 2, "depends on the other rows"),
        (lambda t, x: (x["x"] - t["a"] + t["a"].mean()) ** 2, "others in its batch"),
        (lambda t, x: (x["x"] - t["a"] + torch.rand(1)) ** 2, "differs from call to call"),
    ],
)
def test_a_bad_function_gets_one_line_with_the_cause(loss, says):
    with pytest.raises(rui.InputError, match=says) as caught:
        rui.fit(ROWS, rui.LossModel(loss, start={"a": 0.5}))
    assert "\n" not in str(caught.value)


def test_what_a_law_or_a_loss_cannot_serve_is_refused():
    with pytest.raises(rui.InputError, match="Give no divergence"):
        rui.fit(ROWS, rui.LossModel(upper_quartile, start=LINE), divergence="l2")
    with pytest.raises(rui.InputError, match="a Poisson cannot take"):
        rui.fit(ROWS, rui.TorchRegression(poisson, response="wait", start=LINE))
    with pytest.raises(rui.InputError, match=r"must return a torch\.distributions law"):
        rui.fit(ROWS, rui.TorchRegression(line, response="wait", start=LINE))


@pytest.mark.parametrize(
    "model",
    [
        rui.TorchRegression(poisson, rui.Box(b=(0, 2)), response="count", start={"a": 0}),
        rui.LossModel(upper_quartile, start=LINE),
    ],
    ids=["law", "loss"],
)
@pytest.mark.parametrize("make", [rui.split_test, rui.sharp_test])
def test_a_saved_test_answers_alike_when_its_model_is_given_again(model, make, reopened):
    test = make(ROWS[:150], model)
    theta = test.estimate + RNG.normal(0, 0.1, (20, 2))
    np.testing.assert_allclose(reopened(test, model).p_value(theta), test.p_value(theta), atol=1e-6)


@pytest.mark.long
def test_named_components_give_sorted_quantities():
    def two_lines(t, x):
        means = torch.stack([t[f"a_{k}"] + t[f"b_{k}"] * x["x"] for k in (1, 2)], dim=-1)
        weights = torch.stack([t["w_1"], t["w_2"]], dim=-1).expand_as(means)
        return D.MixtureSameFamily(D.Categorical(weights), D.Normal(means, t["sd"][..., None]))

    model = rui.TorchRegression(
        two_lines,
        rui.Simplex(["w_1", "w_2"]),
        response="y",
        start={"a_1": 0, "b_1": 0, "a_2": 4, "b_2": 0, "sd": 1},
        components=[["w_1", "a_1", "b_1"], ["w_2", "a_2", "b_2"]],
    )
    y = ROWS.light + (np.arange(500) < 150) * (5 + X)
    table = rui.fit(ROWS.assign(y=y), model).table(["sorted_w_2", "sorted_b_2"])
    assert (table.lower < [0.3, 2]).all() and (table.upper > [0.3, 2]).all()
    assert (table.upper - table.lower < 0.3).all()
