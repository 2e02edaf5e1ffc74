"""A formula means what its writer meant, or the writer is told."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special

import sbi_rui as rui

RNG = np.random.default_rng(3)
FRAME = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, 200),
        "x": RNG.normal(size=200),
        "arm": RNG.choice(["high", "low", "none"], 200),
        "days": RNG.uniform(1, 365, 200),
        "site": "north",
    }
)
FRAME["y"] = RNG.poisson(FRAME.days / 70 * np.exp(0.3 * FRAME.x))


def fitted(formula, data=FRAME, kind=rui.PoissonRegression):
    test = rui.sharp_test(data, kind(formula=formula))
    return pd.Series(test.estimate, test.space.names), " ".join(test.warnings)


@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("I(age^2)", FRAME.age**2),
        ("I(2*age^2)", 2 * FRAME.age**2),
        ("{(x+1)^3}", (FRAME.x + 1) ** 3),
        ("np.log(age^2)", 2 * np.log(FRAME.age)),
        ("age**2", FRAME.age**2),
        ("age^3", FRAME.age**3),
        ("age:age", FRAME.age**2),
        ("np.log(age)*np.log(age)", np.log(FRAME.age) ** 2),
        ("(age:x)**2", (FRAME.age * FRAME.x) ** 2),
    ],
)
def test_a_power_is_refused_with_the_spelling_that_gives_it(terms, column):
    with pytest.raises(rui.InputError, match=r"\*\*") as refusal:
        fitted(f"y ~ {terms}")
    advice = re.search(r"[Ww]rite '?(?:y ~ )?(.*?)'?\.$", str(refusal.value))[1]
    model = rui.PoissonRegression(formula=f"y ~ {advice}").bound_to(FRAME)
    np.testing.assert_allclose(model.read(FRAME)[:, 0], column)


def test_a_power_of_several_terms_is_their_interactions_and_truths_have_an_exclusive_or():
    assert list(fitted("y ~ (age + x)^2")[0].index) == ["Intercept", "age", "x", "age:x"]
    model = rui.PoissonRegression(formula="y ~ I((age > 50) ^ (x > 0))").bound_to(FRAME)
    assert (model.read(FRAME)[:, 0] == ((FRAME.age > 50) != (FRAME.x > 0))).all()


@pytest.mark.parametrize(
    "response", ["scale({})", "np.log({} + 1)", "I({}.abs())", "center({})", "Q('body.mass')", "{}"]
)
def test_a_dot_leaves_out_the_response_however_it_is_written(response):
    data = FRAME[["x", "y", "arm"]].rename(columns={"y": "body.mass"})
    found, _ = fitted(f"{response.format('`body.mass`')} ~ .", data, rui.LinearRegression)
    assert list(found.index) == ["Intercept", "x", "arm[T.low]", "arm[T.none]", "sd"]


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("y ~ x + site", "site adds no coefficient"),
        ("y ~ x + C(site)", r"C\(site\) adds no coefficient"),
        ("y ~ x + x:site", "x:site adds no coefficient"),
        ("y ~ x - age", "age is not among the terms"),
        ("y ~ x / age", r"I\(x / age\)"),
        ("y ~ I(x * (arm == 'High'))", "'High', which no row has"),
    ],
)
def test_a_doubtful_term_is_warned_of(formula, said):
    assert re.search(said, fitted(formula)[1])


@pytest.mark.parametrize("terms", ["x * arm + x", "arm / x", ". - site - days", "0 + x - 1"])
def test_usual_formulas_get_no_such_warning(terms):
    assert not re.search("formula|term", fitted(f"y ~ {terms} + offset(np.log(days))")[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + y", "both sides"),
        ("np.log(y + 1) ~ x + y", "both sides"),
        ("y ~ I(2 * offset(x))", "whole term"),
        ("y ~ np.log(offset(days))", "whole term"),
        ("y ~ x - (age + offset(x))", "cannot be subtracted"),
        ("y ~ C(arm) | x", "further parts"),
        ("y | x ~ age", "further parts"),
        ("y ~ I(arm == 1)", "never equal"),
        ("y ~ I(x * arm.isin([1, 2]))", "never equal"),
        ("y ~ I(age != '30')", "never equal"),
        ("y ~ I(age & (x > 0))", "true or false"),
        ("y ~ I(age == 30 | (x > 0))", "brackets"),
        ("y ~ log", "Unknown column in the formula 'log'"),
        ("y ~ sqrt(age)", "Functions come from np"),
    ],
)
def test_a_misleading_formula_is_refused(formula, message):
    with pytest.raises(rui.InputError, match=message):
        fitted(formula)


@pytest.mark.parametrize(
    "name", ["offset", "np", "C", "I", "log", "center", "Treatment", "abs", "Q"]
)
def test_a_columns_name_hides_no_function(name):
    terms = "center({0}) + I(abs({0})) + C(arm, Treatment('low')) + offset(np.log(days)) + log(age)"
    ours, _ = fitted("y ~ " + terms.format(name), FRAME.rename(columns={"x": name}))
    np.testing.assert_allclose(ours, fitted("y ~ " + terms.format("x"))[0], atol=1e-9)


def test_text_that_only_looks_like_syntax_is_text():
    data = FRAME.assign(**{"offset(a)": FRAME.x, "a|b~c": FRAME.age})
    data["arm"] = data.arm.replace("low", "a|b^2")
    found, _ = fitted("y ~ `offset(a)` + `a|b~c` + I(arm == 'a|b^2')", data)
    np.testing.assert_allclose(found, fitted("y ~ x + age + I(arm == 'low')")[0])


@pytest.mark.parametrize(
    ("term", "order"),
    [
        ("arm", ["pilot", "high", "low", "none"]),
        ("C(arm)", ["pilot", "trial", "high", "low", "none"]),
        ("C(arm, Sum)", ["high", "low", "none", "pilot"]),
        ("x:arm + x", ["pilot", "high", "low", "none"]),
        (None, ["pilot", "high", "low", "none"]),
    ],
)
def test_no_level_is_compared_with_one_that_has_no_rows(term, order):
    data = FRAME.assign(arm=pd.Categorical(FRAME.arm, order))
    found, said = fitted(term and f"y ~ {term}", data if term else (data[["arm"]], data.y))
    theirs = smf.poisson(f"y ~ {term or 'arm'}", FRAME).fit(disp=0).params
    np.testing.assert_allclose(sorted(found), sorted(theirs), atol=1e-6)
    assert "'pilot'" in said


def test_a_split_of_ones_own_keeps_the_levels_that_a_categorical_lists():
    data = FRAME.astype({"arm": "category"})
    model, tested = rui.PoissonRegression(formula="y ~ arm"), data.arm != "high"
    test = rui.SplitTest(model, data[tested], [1, 0, 0], pilot_rows=data[~tested])
    assert test.space.names == ("Intercept", "arm[T.low]", "arm[T.none]")


@pytest.mark.parametrize("scale", [0.02, 1, 1000])
def test_an_offset_without_its_log_gets_the_best_fit_and_advice_that_works(scale):
    data = FRAME.assign(days=FRAME.days * scale)
    found, said = fitted("y ~ x + offset(days)", data)

    def profiled(slope):
        return (
            data.y.sum() * special.logsumexp(data.days + slope * data.x) - slope * data.y @ data.x
        )

    slope = optimize.minimize_scalar(profiled, tol=1e-13).x
    intercept = np.log(data.y.sum()) - special.logsumexp(data.days + slope * data.x)
    np.testing.assert_allclose(found, [intercept, slope], rtol=1e-5, atol=1e-5)
    found, said = fitted(f"y ~ x + {re.search(r'needs a log: (offset[^ ]*)[.]', said)[1]}", data)
    theirs = sm.Poisson(data.y, sm.add_constant(data.x), exposure=data.days).fit(disp=0).params
    np.testing.assert_allclose(found, theirs, atol=1e-6)
    assert "offset" not in said


def test_an_offset_that_is_a_log_already_gets_no_warning():
    assert "offset" not in fitted("y ~ x + offset(e)", FRAME.assign(e=np.log(FRAME.days)))[1]


@pytest.mark.parametrize("kind", [rui.PoissonRegression, rui.LogisticRegression])
def test_a_remote_row_that_the_fit_explains_does_not_hold_it_back(kind):
    clean = FRAME.assign(y=1 * (FRAME.y > 2))
    data = pd.concat([clean, clean[:1].assign(x=-999_999, y=0)])
    np.testing.assert_allclose(
        fitted("y ~ x", data, kind)[0], fitted("y ~ x", clean, kind)[0], atol=1e-4
    )
