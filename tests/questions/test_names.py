"""A name means one thing: a term's, a coefficient's in two fits, and an expression's."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import sbi_rui as rui

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

ENDS = ["lower", "upper"]


def sample(seed, levels="abc", spread=1.0, size=300):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.choice(list(levels), size), "x": spread * rng.normal(size=size)})
    data["z"], data["w"] = rng.normal(size=(2, size))
    data["y"] = 2 * data.x + 0.1 * data.z + 0.3 * (data.g == "c") + rng.normal(size=size)
    is_positive = rng.random(size) < np.where(data.g == "c", 0.55, 0.7)
    return data.assign(k=is_positive * (1 + rng.poisson(2, size)))


ROWS = sample(0)


def linear(data, terms, response="y"):
    return rui.fit(data, rui.LinearRegression(formula=f"{response} ~ {terms}"))


@pytest.fixture(scope="module")
def fit():
    return linear(ROWS, "x + z + w")


def bonferroni(fit, names):
    return pytest.approx(min(len(names) * min(map(fit.p_value, names)), 1), rel=1e-3)


@pytest.mark.parametrize("label", ["c", "mix 1:2", "c]:x[", "[T.b]"])
def test_a_term_is_all_its_coefficients_whatever_their_labels(label):
    data = ROWS.replace({"g": {"c": label}})
    data["g"] = pd.Categorical(data.g, ["a", "b", label])
    fit, names = linear(data, "g * x"), ["g[T.b]", f"g[T.{label}]"]
    assert fit.p_value("g") == bonferroni(fit, names)
    assert fit.p_value("g:x") == fit.p_value("x:g") == bonferroni(fit, [f"{n}:x" for n in names])
    plain = rui.fit((data[["g", "x"]], data.y), rui.LinearRegression())
    assert plain.p_value("g") == bonferroni(plain, names)


def test_a_term_is_tested_in_every_part_unless_one_is_named():
    fit = rui.fit(ROWS, rui.HurdleRegression("k ~ C(g, Treatment('b')) | g"))
    names = [name for name in fit.test.space.names if "Intercept" not in name]
    assert fit.p_value("g") == bonferroni(fit, names) and len(names) == 4
    assert fit.p_value("hurdle_g") == bonferroni(fit, names[2:])


@pytest.mark.long
def test_a_spline_and_a_bent_lines_factor_are_terms_too():
    fit = linear(ROWS, "x + bs(z, df=4)")
    assert fit.p_value("bs(z, df=4)") == bonferroni(fit, fit.test.space.names[2:6])
    bent = rui.fit(
        ROWS.assign(y=ROWS.y + 3 * abs(ROWS.x)), rui.SegmentedRegression("y ~ x + g", "x")
    )
    assert bent.p_value("g") == bonferroni(bent, ["g[T.b]", "g[T.c]"])


def test_a_factor_with_a_parameters_name_must_be_told_from_it():
    fit = linear(ROWS.rename(columns={"g": "sd"}), "x + sd")
    with pytest.raises(rui.InputError, match="both a parameter and a factor"):
        fit.p_value("sd")
    assert fit.p_value("C(sd)") == bonferroni(fit, ["sd[T.b]", "sd[T.c]"])
    assert fit.p_value("`sd`", fit.table("sd").upper.item()) == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize(
    ("terms", "levels", "refused", "served"),
    [
        ("g + x", "bc", ["g[T.c]", "Intercept", "exp(x + `g[T.c]`)"], ["x", "sd"]),
        ("g * x", "bc", ["x", "g[T.c]:x"], ["sd"]),
        ("0 + g + x", "bc", [], ["g[c]", "x"]),
        ("0 + I(w > 0) + g", "bc", [], ["g[c]"]),
        ("0 + C(w > 0) + g", "bc", ["C(w > 0)[True]"], ["sd"]),
        ("0 + g + center(x)", "abc", ["g[a]"], ["center(x)"]),
        ("C(w > 0):x + g:x + g", "bc", ["C(w > 0)[True]:x"], ["sd"]),
        ("I(x.rank()) + z", "abc", ["I(x.rank())", "Intercept"], ["z"]),
        ("g + x", "abcd", [], ["g[T.c]", "Intercept"]),
        ("C(g, Sum) + x", "abcd", ["C(g, Sum)[S.a]", "Intercept"], ["x"]),
        ("C(g, Treatment('c'))", "bc", [], ["C(g, Treatment('c'))[T.b]", "Intercept"]),
        ("scale(x) + z", "abc", ["scale(x)", "Intercept"], ["z"]),
        ("center(x) * z", "abc", ["z", "Intercept"], ["center(x)", "center(x):z"]),
        ("center(x) + I(center(x) ** 2)", "abc", ["center(x)"], ["sd"]),
        ("I(x / x.max())", "abc", ["I(x / x.max())"], ["sd"]),
        ("bs(x, df=4) + z", "abc", ["bs(x, df=4)[2]"], ["z"]),
        ("scale(x, center=1.0, scale=2.0)", "abc", [], ["scale(x, center=1.0, scale=2.0)"]),
    ],
)
def test_compare_refuses_a_coefficient_of_another_baseline_or_scale(terms, levels, refused, served):
    fits = linear(ROWS, terms), linear(sample(1, levels, spread=2), terms)
    for pair in (fits, fits[::-1]):
        for name in refused:
            with pytest.raises(rui.InputError, match="does not mean the same"):
                rui.compare(*pair, name)
    wanted = fits[0].table(served).estimate - fits[1].table(served).estimate
    np.testing.assert_allclose(rui.compare(*fits, served).estimate, wanted)


def test_compare_refuses_those_of_a_pair_a_scaled_response_and_a_second_part():
    other = sample(1, "bc")
    for make, name in [
        (lambda d: rui.fit((d[["g", "x"]], d.y), rui.LinearRegression()), "g[T.c]"),
        (lambda d: linear(d, "x", "scale(y)"), "x"),
        (lambda d: rui.fit(d, rui.HurdleRegression("k ~ x | g")), "hurdle_Intercept"),
    ]:
        with pytest.raises(rui.InputError, match="does not mean the same"):
            rui.compare(make(ROWS), make(other), name)


def test_compare_refuses_fits_that_share_their_data(fit):
    for other in (
        linear(ROWS.copy(), "x"),
        linear(pd.concat([sample(1), ROWS[-40:]], ignore_index=True), "x"),
        linear(ROWS[ROWS.z > 0].reset_index(drop=True), "x"),
        linear(ROWS[ROWS.g == "a"], "x + z"),
        linear(ROWS.sample(frac=1, random_state=0).reset_index(drop=True), "x + z + w"),
    ):
        with pytest.raises(rui.InputError, match="share their data"):
            rui.compare(fit, other, "x")
    tables = [rui.fit([0, 1], rui.Bernoulli(), counts=[40, 10]) for _ in range(2)]
    assert rui.compare(*tables).p_value.item() == pytest.approx(1)  # equal by chance, perhaps


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("sin(40 * x)", lambda x: np.sin(40 * x)),
        ("cos(12 * x)", lambda x: np.cos(12 * x)),
        ("x % 10", lambda x: x % 10),
        ("x % 0.25", lambda x: x % 0.25),
        ("(x - 2) ** 2", lambda x: (x - 2) ** 2),
        ("abs(x - 2)", lambda x: abs(x - 2)),
        ("x * exp(-x / 2)", lambda x: x * np.exp(-x / 2)),
        ("floor(10 * x)", lambda x: np.floor(10 * x)),
        ("x > 2", lambda x: 1.0 * (x > 2)),
        ("(exp(x - 2) - 1) / (x - 2)", lambda x: np.expm1(x - 2) / (x - 2)),
    ],
)
def test_a_function_of_one_quantity_gets_its_range(fit, text, function):
    lower, upper = fit.table("x")[ENDS].iloc[0]
    assert lower < 2 < upper
    values = function(np.linspace(lower, upper, 200_001))
    row = fit.table(text).iloc[0]
    np.testing.assert_allclose(row[ENDS].tolist(), [values.min(), values.max()], atol=1e-5)
    inside, width = np.quantile(values, 0.02, method="lower"), np.ptp(values)
    assert fit.p_value(text, inside) >= 0.05 > fit.p_value(text, row.upper + width / 50)


@pytest.mark.parametrize(
    ("text", "is_open"),
    [
        ("1 / w", [True, True]),
        ("1 / w ** 2", [False, True]),
        ("log(abs(w))", [True, False]),
        ("tan(w + pi / 2)", [True, True]),
        ("x / w ** 2", [True, True]),
        ("x / (w - z / 9)", [True, True]),
        ("(exp(x * w) - 1) / w", [False, False]),
        ("(exp(z) - exp(w)) / (z - w)", [False, False]),
    ],
)
def test_only_a_true_pole_opens_an_interval(fit, text, is_open):
    assert fit.p_value("w") > 0.05 < fit.p_value("z - w")
    assert np.isinf(fit.table(text)[ENDS].iloc[0].to_numpy(float)).tolist() == is_open


def test_a_return_level_is_that_of_the_same_function():
    data = pd.DataFrame({"e": stats.expon.rvs(size=200, random_state=3)})

    def law(theta, _):
        return torch.distributions.GeneralizedPareto(0 * theta["s"], theta["s"], theta["xi"])

    fit = rui.fit(data, rui.TorchRegression(law, response="e", start={"s": 1, "xi": 0.1}))
    asked = {
        "text": "s * (50 ** xi - 1) / xi",
        "code": lambda t: t[:, 0] * (50 ** t[:, 1] - 1) / t[:, 1],
    }
    assert fit.p_value("xi") > 0.05
    np.testing.assert_allclose(*fit.table(asked)[ENDS].to_numpy(), 1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "sin(40 * x) + w / 100",
        "cos(30 * x) * (1 + w)",
        pytest.param("x % 0.25 + w / 9", marks=pytest.mark.long),
    ],
)
def test_a_function_of_several_holds_its_values_along_a_profile(fit, text):
    estimates = fit.table().estimate
    x = np.linspace(*fit.table("x")[ENDS].iloc[0], 999)[100:-100]
    values = eval(text, vars(np), {"x": x, "w": estimates["w"]})
    row = fit.table(text).iloc[0]
    assert values.min() - 0.5 < row.lower <= values.min() < values.max() <= row.upper < 1.5


def logistic(data, terms="x"):
    return rui.fit(data, rui.LogisticRegression(formula=f"case ~ {terms}"))


def test_shared_rows_of_few_values_are_seen_by_their_labels_or_their_covariates():
    rare = ROWS.assign(case=1 * (np.arange(300) % 60 == 30))
    common = ROWS.assign(case=1 * (ROWS.w > 0))
    for first, second in [
        (logistic(rare), logistic(rare.sort_values("x", ignore_index=True), "x + z")),
        (logistic(common), logistic(common.assign(x=10 * common.x)[100:])),
    ]:
        with pytest.raises(rui.InputError, match="share their data"):
            rui.compare(first, second, "x")
    with pytest.raises(rui.InputError, match="the response is y in one fit"):
        rui.compare(linear(ROWS, "x"), linear(ROWS, "x", "np.exp(y)"), "x")


@pytest.mark.parametrize("seed", range(1, 5))
def test_independent_samples_may_share_a_layout_a_design_and_rounded_values(seed):
    spans = pd.IntervalIndex.from_arrays(np.arange(300), np.arange(300) + 5)
    designed = [sample(k).assign(x=ROWS.x).set_axis(spans) for k in (0, seed)]
    for fits in (
        [logistic(sample(k).assign(case=np.resize([1, 0, 0], 300))) for k in (0, seed)],
        [logistic(data.assign(case=1 * (data.w > 1))) for data in designed],
        [linear(data.round({"y": 2}), "x") for data in designed],
    ):
        first, second = (fit.table("x").estimate.item() for fit in fits)
        assert rui.compare(*fits, "x").estimate.item() == pytest.approx(first - second)


@pytest.mark.long
def test_a_sets_interval_holds_a_pole_and_a_narrow_peak():
    rows = np.random.default_rng(0).normal(0.05, 1, 200)
    region = rui.build_set(
        rui.split_test(rows, rui.Normal()), budget=200, surrogate="knn", progress=False
    )
    assert region.project("mean").lower < 0 < region.project("mean").upper
    table = region.quantities(["sd / mean", "exp(-1e8 * (mean - 0.01) ** 2)"])
    np.testing.assert_allclose(table[ENDS], [[-np.inf, np.inf], [0, 1]], atol=1e-6)
    assert table.at_edge.iloc[0]
