"""An effect is a true derivative or a true contrast, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import interpolate, special

import sbi_rui as rui
from sbi_rui.profile.checks import Surface
from sbi_rui.profile.influence import Point, Target
from sbi_rui.results.fit_result import responses_of

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(3)
N = 240
COLUMNS = {
    "around 0": np.resize(np.arange(-1, 1.05, 0.1), N),  # its 0 is -2.2e-16
    "doses": np.resize([0, 1e-3, 1, 4, 16, 1000], N),
    "decades": 10 ** RNG.uniform(-9, 6, N),
    "seconds": 1.7e9 + RNG.uniform(0, 1e4, N),
    "tiny": 1e-12 * RNG.normal(size=N),
}
NOISE, Z = RNG.normal(size=(2, N))
ENDS = ["estimate", "lower", "upper"]


def slope_of(fit, name="x", time=None):
    [effect] = responses_of(fit, time).effects([name])
    return effect.values(fit.test.estimate[None])[0]


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
@pytest.mark.parametrize(
    ("column", "term", "function", "derivative"),
    [
        ("around 0", "x", lambda x: x, np.ones_like),
        ("around 0", "I(x ** 3)", lambda x: x**3, lambda x: 3 * x**2),
        ("doses", "np.log1p(x)", np.log1p, lambda x: 1 / (1 + x)),
        ("doses", "np.log(x + 1e-6)", lambda x: np.log(x + 1e-6), lambda x: 1 / (x + 1e-6)),
        ("doses", "I(x ** 1.5)", lambda x: x**1.5, lambda x: 1.5 * x**0.5),
        (
            "doses",
            "np.maximum(x - 4, 0)",
            lambda x: (x - 4).clip(0),
            lambda x: (x > 4) + (x == 4) / 2,
        ),
        ("decades", "np.log(x)", np.log, lambda x: 1 / x),
        ("decades", "np.sqrt(x)", np.sqrt, lambda x: 0.5 / x**0.5),
        ("seconds", "x", lambda x: x, np.ones_like),
        ("tiny", "x", lambda x: x, np.ones_like),
    ],
)
def test_a_slope_is_the_derivative(column, term, function, derivative, link):
    x, rng = COLUMNS[column], np.random.default_rng(0)
    eta = 0.5 * (function(x) - function(x).mean()) / function(x).std() + 0.3 * Z
    y, model, rate = {
        "identity": (eta + NOISE, rui.LinearRegression, np.ones_like),
        "log": (rng.poisson(np.exp(eta)), rui.PoissonRegression, np.exp),
        "logit": (
            rng.logistic(eta) > 0,
            rui.LogisticRegression,
            lambda e: 0.25 / np.cosh(e / 2) ** 2,
        ),
    }[link]
    fit = rui.fit(pd.DataFrame({"x": x, "z": Z, "y": y}), model(formula=f"y ~ {term} + z"))
    a, b, c = fit.test.estimate[:3]
    wanted = np.mean(rate(a + b * function(x) + c * Z) * b * derivative(x))
    assert slope_of(fit) == pytest.approx(wanted, rel=1e-5)


def test_a_splines_slope_is_right_at_its_ends():
    x = np.resize([0, 0, 1, 2.5, 4, 7, 10, 10], N)
    data = pd.DataFrame({"x": x, "y": np.sin(x / 2) + NOISE})
    fit = rui.fit(data, rui.LinearRegression(formula="y ~ bs(x, df=4)"))
    knots = np.r_[[0] * 4, np.median(x), [10] * 4]
    spline = interpolate.BSpline(knots, np.r_[0, fit.test.estimate[1:5]], 3)
    assert slope_of(fit) == pytest.approx(spline.derivative()(x).mean(), rel=1e-7)


def test_curves_and_functions_have_their_slopes_at_a_dose_of_0():
    x = np.resize([0, 0.5, 1, 2, 4, 8], N)
    data = pd.DataFrame({"x": x, "y": 5 * x / (2 + x) + NOISE / 5})

    def law(theta, row):
        return torch.distributions.Normal(theta["a"] * row["x"] / (theta["b"] + row["x"]), 0.2)

    start = {"a": 4, "b": 1}
    for model in (
        rui.NonlinearRegression("y ~ a * x / (b + x)", start),
        rui.TorchRegression(law, response="y", start=start),
    ):
        a, b = (fit := rui.fit(data, model)).test.estimate[:2]
        assert slope_of(fit) == pytest.approx(np.mean(a * b / (b + x) ** 2), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "says"),
    [
        (rui.LinearRegression(formula="y ~ np.sqrt(x)"), "At x = 0 .* infinite"),
        (rui.PoissonRegression(formula="y ~ I(x ** 0.9)"), "At x = 0 .* infinite"),
        (rui.LinearRegression(formula="y ~ x + I(x > 0)"), "At x = 0 the mean jumps"),
        (rui.LinearRegression(formula="y ~ np.floor(x)"), "jumps"),
        (rui.LinearRegression(formula="y ~ I(x > 2.2)"), "only in steps"),
        (rui.PoissonRegression(formula="y ~ z + C(np.where(x > 2.2, 'a', 'b'))"), "only in steps"),
        (rui.NonlinearRegression("y ~ a + b * sqrt(x)", {"a": 1, "b": 1}), "infinite"),
        (rui.NonlinearRegression("y ~ a + b * (x > 2.2)", {"a": 1, "b": 1}), "only in steps"),
    ],
    ids=str,
)
def test_a_slope_that_is_infinite_or_only_a_step_is_refused(model, says):
    x = np.resize([0, 1, 4, 16], N)
    data = pd.DataFrame({"x": x, "z": Z, "y": np.random.default_rng(0).poisson(1 + x**0.5)})
    with pytest.raises(rui.InputError, match=says):
        rui.fit(data, model).effects("x")


@pytest.mark.parametrize("model", [rui.LinearRegression, rui.PoissonRegression])
@pytest.mark.parametrize(
    ("terms", "options", "name"),
    [
        ("I(g == 'c')", {}, "g[T.b]"),
        ("I(x ** 2)", {}, "x"),
        ("I(((g == 'c') + 0.3) * x / x)", {}, "x"),
        ("x + g", {"coef": {"x": 0}}, "x"),
    ],
)
def test_an_effect_that_the_formula_makes_0_is_exactly_that(model, terms, options, name):
    x, g = np.resize([-0.7, -0.1, 0.1, 0.7], N), np.resize(list("abc"), N)
    y = np.random.default_rng(0).poisson(1 + 9 * x**2 + 3 * (g == "c"))
    fit = rui.fit(pd.DataFrame({"x": x, "g": g, "y": y}), model(formula=f"y ~ {terms}", **options))
    assert fit.effects(name[0]).loc[name, [*ENDS, "p_value"]].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("kind", ["int64", "float64", "bool"])
def test_a_column_of_0_and_1_gets_its_contrast(kind):
    data = pd.DataFrame({"on": Z > 0, "y": 1 * (NOISE + 2 * (Z > 0) > 1), "x": RNG.normal(size=N)})
    theirs = smf.logit("y ~ on + x", data.astype(float)).fit(disp=0).get_margeff(dummy=True)
    fit = rui.fit(data.astype({"on": kind}), rui.LogisticRegression(formula="y ~ on + x"))
    np.testing.assert_allclose(fit.effects().estimate, theirs.margeff, 1e-6)


TABLE = pd.DataFrame({"x": np.arange(40.0) ** 1.3, "g": np.resize(list("ab"), 40)})
TABLE["w"] = np.r_[0, np.full(5, 60), RNG.integers(1, 5, 33), 0]


@pytest.mark.parametrize(
    "term", ["scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - x.mean())", "I(x / np.median(x))"]
)
def test_counts_and_trials_weigh_rows_as_their_expansion(term):
    table = TABLE.assign(s=np.random.default_rng(1).binomial(TABLE.w, 0.3 + TABLE.x / 300))
    yes, no = table.assign(y=1, w=table.s), table.assign(y=0, w=table.w - table.s)
    tallied = pd.concat([yes, no], ignore_index=True)
    model = rui.LogisticRegression(formula=f"y ~ {term} + g")
    expanded = rui.fit(tallied.loc[tallied.index.repeat(tallied.w)], model)
    for fit in (
        rui.fit(tallied, model, counts="w"),
        rui.fit(table[table.w > 0], rui.LogisticRegression(formula=f"s ~ {term} + g", trials="w")),
    ):
        np.testing.assert_allclose(fit.test.estimate, expanded.test.estimate, 1e-5, 1e-7)
        for name in "xg":
            assert slope_of(fit, name) == pytest.approx(slope_of(expanded, name), rel=1e-5)


def test_a_vast_table_is_scaled_by_its_weighted_moments():
    data = TABLE.assign(y=TABLE.x + NOISE[:40], w=10**6 * TABLE.w)
    mean = np.average(data.x, weights=data.w)
    sd = np.average((data.x - mean) ** 2, weights=data.w) ** 0.5
    model = rui.LinearRegression(formula="y ~ scale(x)").bound_to_all(data, data.w)
    np.testing.assert_allclose(model.read(data)[:, 0], (data.x - mean) / sd, atol=1e-3)


def test_a_breaks_range_follows_the_counts_and_a_break_can_be_fixed():
    data = TABLE.assign(y=(TABLE.x - 9).clip(0) + NOISE[:40])
    model = rui.SegmentedRegression("y ~ x", at="x")
    ends = model.bound_to_all(data, data.w).state()["ends"]
    assert ends[1] == pytest.approx(np.quantile(data.x.repeat(data.w), 0.95))
    fit = rui.fit(data, rui.SegmentedRegression("y ~ x", at="x", coef={"break_1": 9}))
    wanted = np.linalg.lstsq(np.c_[np.ones(40), data.x, (data.x - 9).clip(0)], data.y)[0]
    np.testing.assert_allclose(fit.table().estimate[:3], wanted, 1e-5)


@pytest.mark.parametrize("groups", [None, np.arange(N) // 2])
@pytest.mark.parametrize(
    ("model", "time"),
    [
        (rui.NegativeBinomialRegression(formula="y ~ x * z"), None),
        (rui.HurdleRegression("y ~ x + z | x", "negative_binomial"), None),
        (rui.RegressionMixture("y ~ x + z", family="poisson"), None),
        (rui.SurvivalRegression("I(y + 0.5) ~ x + z", "z > -1"), 2.0),
    ],
    ids=str,
)
def test_an_effects_own_derivatives_and_the_bound_on_the_error(model, time, groups):
    x, rng = COLUMNS["around 0"], np.random.default_rng(2)
    y = rng.poisson(np.exp(x + 0.3 * Z) * rng.choice([1, 5], N))
    fit = rui.fit(pd.DataFrame({"x": x, "z": Z, "y": y}), model, groups=groups)
    [effect], theta = responses_of(fit, time).effects(["x"]), fit.test.estimate
    steps = 1e-3 * np.eye(len(theta))
    for order, lower in ((1, effect.values), (2, lambda at: effect.derivative(1, at))):
        wanted = (lower(theta + steps) - lower(theta - steps)) / 2e-3
        np.testing.assert_allclose(effect.derivative(order, theta[None])[0], wanted, 1e-3, 1e-3)
    loss, best = fit.test.guard.loss, fit.test.guard.minima[0]
    point = Point(loss, best.x, loss.coordinates.bounds(best.cell))
    surface = Surface(point, Target.of(effect, loss.coordinates))
    assert surface.error <= surface.most_error < 6 * surface.error


def many_levels(rng, rows=600, levels=30):
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": np.arange(rows) % levels})
    chance = special.expit(data.x)
    return data.assign(y=rng.random(rows) < chance), np.mean(chance * (1 - chance))


def test_an_effect_beside_many_levels_needs_no_search():
    data, _ = many_levels(np.random.default_rng(0))
    row = rui.fit(data, rui.LogisticRegression(formula="y ~ x + C(g)")).effects("x").iloc[0]
    assert row.basis == "profile"
    assert 1.15 < (row.upper - row.lower) / (row.usual_upper - row.usual_lower) < 1.7


@pytest.mark.long
def test_an_effect_beside_many_levels_covers():
    rng, misses = np.random.default_rng(1), 0
    for _ in range(400):
        data, truth = many_levels(rng)
        row = rui.fit(data, rui.LogisticRegression(formula="y ~ x + C(g)")).effects("x").iloc[0]
        misses += not row.lower <= truth <= row.upper
    assert misses <= 26  # 6.5%, or 1.4 standard errors above the level


@pytest.mark.parametrize("term", ["I(u % 1)", "I(np.sin(2 * np.pi * u))"])
def test_a_period_far_shorter_than_the_covariates_range_keeps_its_slope(term):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 1e5, 300)
    data = pd.DataFrame({"u": u, "y": u % 1 + 0.01 * rng.normal(size=300)})
    fit = rui.fit(data, rui.LinearRegression(formula=f"y ~ {term} + u"))
    inner = 1 if "%" in term else np.mean(2 * np.pi * np.cos(2 * np.pi * u))
    slopes = fit.table([term, "u"]).estimate
    assert fit.effects().estimate.item() == pytest.approx(slopes @ [inner, 1], rel=1e-3)
