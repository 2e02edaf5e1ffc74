"""`fit` as a user meets it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sbi_rui as rui
from experiments import profile_coverage
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=200), "arm": RNG.choice(list("abc"), 200)})
FRAME["y"] = RNG.poisson(np.exp(0.5 + 0.3 * FRAME.x))
MIXED = RNG.normal(5.0 * (RNG.random(200) < 0.6))
ENDS = ["lower", "upper"]


def poisson(formula="y ~ x + arm", data=FRAME, **options):
    return rui.fit(data, rui.PoissonRegression(formula=formula), **options)


def over_the_sandwich(table):
    return (table.upper - table.lower) / (table.usual_upper - table.usual_lower)


def test_the_table_has_confints_intervals_beside_statsmodels():
    fit = poisson()
    table, theirs = (
        fit.table(),
        smf.glm("y ~ x + arm", FRAME, family=sm.families.Poisson()).fit(cov_type="HC0"),
    )
    assert list(table) == [
        "estimate",
        *ENDS,
        "at_edge",
        "p_value",
        "usual_lower",
        "usual_upper",
        "basis",
    ]
    pd.testing.assert_frame_equal(table.iloc[:, :4], rui.confint(fit.test))
    np.testing.assert_allclose(
        table[["usual_lower", "usual_upper"]], theirs.conf_int().loc[table.index], atol=1e-6
    )
    assert (table.basis == "profile").all() and over_the_sandwich(table).between(1, 1.4).all()
    assert fit.local_fits.loss.tolist() == pytest.approx([-theirs.llf]) and fit.warnings == []
    text = str(fit)
    assert len(text.splitlines()) < 20 and "usual interval" in text and "widened" not in text


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.5])
@pytest.mark.parametrize(
    ("data", "model", "quantities"),
    [
        (
            FRAME,
            rui.NegativeBinomialRegression(formula="y ~ x", size=5),
            ["x", lambda t: t[:, 1].exp()],
        ),
        (MIXED, rui.NormalMixture(2), ["sorted_weight_1", "mean_1"]),
        (FRAME.x, rui.Normal(), ["sd", "quantile(0.9)"]),
    ],
    ids=["regression", "mixture", "normal"],
)
def test_the_p_value_at_an_end_is_alpha(data, model, quantities, alpha):
    fit = rui.fit(data, model, alpha=alpha)
    for quantity in quantities:
        row = fit.table([quantity]).iloc[0]
        assert [fit.p_value(quantity, end) for end in row[ENDS]] == pytest.approx(
            [alpha] * 2, rel=0.01
        )
        assert fit.p_value(quantity, row.estimate) == 1


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-2000, 2000))
def test_order_units_centring_and_labels_change_nothing(seed, log_unit, centre):
    unit = 10**log_unit
    other = FRAME.assign(
        x=unit * (FRAME.x + centre), arm=FRAME.arm.map({"a": "a", "b": "z", "c": "k"})
    )
    before = poisson().table(["x", "arm[T.b]"])[ENDS].to_numpy()
    after = poisson(data=other.sample(frac=1, random_state=seed), seed=seed).table(
        ["x", "arm[T.z]"]
    )
    np.testing.assert_allclose(after[ENDS].to_numpy() * [[unit], [1]], before, atol=1e-4)


@pytest.mark.parametrize("divergence", ["kl", "l2"])
def test_a_mixture_only_moves_with_its_units_whatever_the_seed(divergence):
    asked = ["sorted_mean_2", "sorted_weight_2"]
    before = rui.fit(MIXED, rui.NormalMixture(2), divergence=divergence).table(asked)[ENDS]
    after = rui.fit(
        1e4 * MIXED[::-1] + 7, rui.NormalMixture(2), divergence=divergence, seed=5
    ).table(asked)[ENDS]
    np.testing.assert_allclose((after.to_numpy() - [[7], [0]]) / [[1e4], [1]], before, atol=1e-3)


def test_a_frequency_table_is_its_rows_and_a_cubic_in_years_is_the_centred_one():
    values, counts = np.unique(FRAME.y, return_counts=True)
    pd.testing.assert_frame_equal(
        rui.fit(values, rui.Poisson(), counts=counts).table(),
        rui.fit(FRAME.y, rui.Poisson()).table(),
    )
    years, cubic = (4 * FRAME.x).round(), "y ~ x + I(x**2) + I(x**3)"
    raw, centred = (
        poisson(cubic, FRAME.assign(x=years + own)).table("I(x ** 3)")[ENDS] for own in (2012, 0)
    )
    np.testing.assert_allclose(raw, centred, rtol=1e-3)


def test_each_labelling_and_each_local_fit_is_in_the_interval():
    table = rui.fit(MIXED, rui.NormalMixture(2)).table(
        {
            "first": "mean_1",
            "low": "sorted_mean_1",
            "high": "sorted_mean_2",
            "gap": lambda t: t[:, 2] - t[:, 3],
        }
    )
    assert table.loc["first", ENDS].tolist() == pytest.approx(
        [table.lower.low, table.upper.high], abs=1e-3
    )
    assert table.lower.gap == pytest.approx(-table.upper.gap, abs=1e-3) and table.upper.gap > 5
    square = rui.TorchModel(
        lambda t: torch.distributions.Normal(t["root"] ** 2, 1.0), rui.Box(root=(-3, 4))
    )
    fit = rui.fit(FRAME.x + 4, square)
    assert sorted(fit.local_fits.root) == pytest.approx([-2, 2], abs=0.1) and "2 local fits" in str(
        fit
    )
    assert fit.table().lower.item() < -1.9 < 1.9 < fit.table().upper.item()


def test_what_the_rows_cannot_bound_is_open_and_the_rest_stays_narrow():
    data = FRAME.assign(y=FRAME.y * (FRAME.arm != "b"), twice=2 * FRAME.x)
    table, rows = poisson(data=data).table(), (FRAME.arm == "b").sum()
    assert table.lower["arm[T.b]"] == -np.inf and np.isnan(table.usual_lower["arm[T.b]"])
    expected = rows * np.exp(table.upper["arm[T.b]"] + table.estimate["Intercept"])  # events there
    assert 2.5 < expected < 5 and over_the_sandwich(table).drop("arm[T.b]").max() < 1.4
    table = poisson("y ~ x + twice + arm", FRAME.assign(twice=2 * FRAME.x)).table()
    assert np.isinf(table.loc[["x", "twice"], ENDS]).all(axis=None)
    np.testing.assert_allclose(
        table.loc["arm[T.c]", ENDS].tolist(),
        poisson().table().loc["arm[T.c]", ENDS].tolist(),
        atol=1e-4,
    )


def test_bounds_and_pins_are_respected_and_zero_is_tested_only_where_it_means_something():
    model = rui.LinearRegression(formula="y ~ x + arm", coef={"x": (0, 0.4), "arm[T.b]": 0})
    fit = rui.fit(FRAME, model)
    table = fit.table()
    assert (
        table.upper.x == table.estimate.x == 0.4
        and table.at_edge.x
        and "arm[T.b]" not in table.index
    )
    assert table.p_value.isna().tolist() == [False, False, False, True]
    assert fit.p_value("x", 0.5) == fit.p_value("sd", -1) == 0 and "x = 0.4 decides" in str(
        fit.warnings
    )


def test_a_quantity_that_few_rows_decide_is_named():
    data = FRAME.assign(x=FRAME.x.mask(FRAME.index < 2, 12), y=FRAME.y.mask(FRAME.index == 0, 40))
    assert any("few rows" in text and "x (" in text for text in poisson(data=data).warnings)


def test_a_ratio_whose_divisor_may_be_zero_is_open():
    rows = np.c_[FRAME.x + 3, FRAME.x[::-1] - FRAME.x.mean() + 0.05]
    fit = rui.fit(rows, rui.MultivariateNormal(2), effort=0.25)
    found = fit.table({"ratio": lambda t: t[:, 0] / t[:, 1]}).loc["ratio"]
    assert found[ENDS].tolist() == [-np.inf, np.inf]


def test_bad_input_is_named():
    fit = poisson()
    for ask, message in [
        (lambda: fit.p_value("xx"), "Did you mean 'x'"),
        (lambda: fit.p_value("x", np.nan), "value must be a number"),
        (lambda: poisson(effort=0), "effort"),
        (lambda: poisson(divergence="hellinger"), "split_test"),
        (lambda: rui.confint(fit.test, basis="slab"), "projection"),
        (lambda: rui.fit([1, 2, 3], rui.Poisson()), "Too few rows"),
    ]:
        with pytest.raises(rui.InputError, match=message):
            ask()


def test_the_command_fits_without_a_build_or_lightning(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    arguments = ["build=false", "data.path=a.csv", "model=poisson_regression", "divergence=kl"]
    arguments += ['model.formula="y ~ x + arm"', "hydra.run.dir=out"]
    code = "import sys; from sbi_rui.cli import main; main(); assert 'lightning' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and str(poisson()) in done.stdout
    found, row = (
        json.loads((tmp_path / "out/summary.json").read_text())["quantities"]["x"],
        poisson().table().loc["x"],
    )
    assert found["focused"] == pytest.approx(dict(row[ENDS])) and found["basis"] == "profile"
    assert [found["p_value"], found["usual"]["lower"]] == pytest.approx(
        [row.p_value, row.usual_lower]
    )
    assert rui.gather_quantities(tmp_path / "out").focused_upper[1] == pytest.approx(row.upper)


@pytest.mark.parametrize(
    ("name", "formula", "groups", "most"),
    [
        ("nmes", "visits ~ chronic + age + school + income", None, 1.15),
        ("epil", "y ~ lbase + trt + lage + V4", "subject", 2.5),
        ("insurance", "Claims ~ C(District) + Group + Age + offset(np.log(Holders))", None, 2.5),
    ],
)
def test_widths_on_real_tables(name, formula, groups, most):
    assert (
        over_the_sandwich(poisson(formula, real_data(name), groups=groups).table())
        .between(0.97, most)
        .all()
    )


def test_old_faithfuls_poor_fits_are_rejected():
    table = rui.fit(real_data("faithful").waiting, rui.NormalMixture(2)).table(
        ["sorted_mean_1", "sorted_mean_2", "sorted_weight_1"]
    )
    np.testing.assert_allclose(table[ENDS][:2], [[53.1, 56.3], [79.0, 81.1]], atol=0.06)
    assert over_the_sandwich(table).max() < 1.3


@pytest.mark.parametrize(
    ("key", "samples"),
    [
        (("Poisson regression, overdispersed and curved", 200), 100),
        pytest.param(("linear, 50 coefficients, the sd", 200), 200, marks=pytest.mark.long),
        pytest.param(("a vector's length, in 15 dimensions", 4), 200, marks=pytest.mark.long),
        pytest.param(("a Poisson rate, by the events expected", 2.5), 400, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_printed_interval_holds_its_level(key, samples):
    (found,) = profile_coverage.measure(key, range(samples))
    assert found["covered"] >= 100 - 100 * stats.binom.ppf(0.99, samples, 0.05) / samples
    assert found["multiple"] < 3 and found["finite"] > 90
