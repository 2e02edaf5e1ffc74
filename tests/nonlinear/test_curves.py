"""Curves and bent lines, against SciPy's least squares."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import sbi_rui as rui
from experiments import written_problems
from sbi_rui.core.seeds import generator
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(0.1, 10, 150), RNG.standard_normal(150)
DOSES = pd.DataFrame({"x": X, "y": 8 * X / (2 + X) + 0.4 * NOISE, "site": np.tile(["a", "b"], 75)})
EMAX = "y ~ top * x / (half + x)"
START = {"top": 5, "half": 1}
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def emax():
    return rui.fit(DOSES, rui.NonlinearRegression(EMAX, START))


def test_a_curve_has_scipys_estimates_and_a_little_more_than_the_sandwichs_width(emax):
    plain = optimize.least_squares(lambda t: t[0] * X / (t[1] + X) - DOSES.y, [5, 1], xtol=1e-14)
    bread = np.linalg.inv(plain.jac.T @ plain.jac)
    errors = np.sqrt(np.diag(bread @ (plain.jac.T * plain.fun**2) @ plain.jac @ bread))
    table = emax.table(["top", "half"])
    np.testing.assert_allclose(table.estimate, plain.x, rtol=1e-6)
    ratios = (table.upper - table.lower) / (3.92 * errors)
    assert 1 < ratios.min() <= ratios.max() < 1.25 and (table.basis == "profile").all()


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_units_change_nothing(emax, of_x, of_y):
    a, b = 10.0**of_x, 10.0**of_y
    model = rui.NonlinearRegression(EMAX, {"top": 5 * b, "half": a})
    table = rui.fit(DOSES.assign(x=a * X, y=b * DOSES.y), model).table()
    np.testing.assert_allclose(table[ENDS] / np.c_[[b, a, b]], emax.table()[ENDS], rtol=2e-3)


def test_counts_stand_for_repeated_rows_and_groups_of_copies_add_nothing(emax):
    model, twice = rui.NonlinearRegression(EMAX, START), pd.concat([DOSES, DOSES])
    counted = rui.fit(DOSES.assign(n=2), model, counts="n").table("half")[ENDS]
    np.testing.assert_allclose(counted, rui.fit(twice, model).table("half")[ENDS], rtol=1e-5)
    grouped = rui.fit(twice, model, groups=np.tile(np.arange(150), 2)).table("half")[ENDS]
    np.testing.assert_allclose(grouped, emax.table("half")[ENDS], rtol=0.02)


def test_a_frequency_far_from_its_start_is_found_and_others_are_listed():
    waves = pd.DataFrame({"x": X, "y": 2 * np.sin(3 * X) + 0.5 * NOISE})
    model = rui.NonlinearRegression("y ~ a * sin(w * x)", {"a": 1, "w": 1}, coef={"w": (0, 10)})
    fits = rui.fit(waves, model).local_fits
    assert fits.w[0] == pytest.approx(3, abs=0.03) and len(fits) > 1
    assert fits.loss.is_monotonic_increasing


def test_a_mirror_image_of_the_fit_is_held_and_explained():
    fit = rui.fit(
        DOSES, rui.NonlinearRegression("y ~ top * x / (root**2 + x)", {"top": 5, "root": 1})
    )
    row = fit.table().loc["root"]
    assert row.estimate > 0 and row.lower == pytest.approx(-row.upper, rel=1e-3)
    assert any("bound root to lie above 0" in text for text in fit.warnings)


def test_a_level_of_a_factor_can_shift_a_curve():
    model = rui.NonlinearRegression(f"{EMAX} + shift * (site == 'b')", START | {"shift": 0})
    fit = rui.fit(DOSES.assign(y=DOSES.y + (DOSES.site == "b")), model)
    table = fit.effects("site")
    assert table.lower.iloc[0] < 1 < table.upper.iloc[0] < 1.3
    assert table.estimate.iloc[0] == pytest.approx(fit.local_fits["shift"][0])


def test_a_bend_is_where_a_search_of_every_place_puts_it():
    y = X + 2 * (X - 6).clip(0) + NOISE

    def squares(place):
        return np.linalg.lstsq(np.c_[X**0, X, (X - place).clip(0)], y)[1][0]

    best = min(np.linspace(1, 9, 1601), key=squares)
    row = rui.fit(pd.DataFrame({"x": X, "y": y}), rui.SegmentedRegression("y ~ x", "x")).table(
        "break_1"
    )
    assert row.estimate.iloc[0] == pytest.approx(best, abs=0.006)
    assert 5 < row.lower.iloc[0] < 6 < row.upper.iloc[0] < 7


@pytest.mark.long
def test_a_bend_that_is_absent_may_lie_anywhere():
    fit = rui.fit(pd.DataFrame({"x": X, "y": X + NOISE}), rui.SegmentedRegression("y ~ x", "x"))
    table = fit.table(["break_1", "change_1"])
    np.testing.assert_allclose(
        table.loc["break_1", ENDS[1:]].tolist(), np.quantile(X, [0.05, 0.95])
    )
    assert table.lower["change_1"] < 0 < table.upper["change_1"]


@pytest.mark.parametrize(
    ("formula", "start", "says"),
    [
        ("y ~ top * z", {"top": 1}, "column in the formula 'z'.*give it a start"),
        ("y ~ top * x^2", {"top": 1}, r"\^ is not a power"),
        ("y ~ top * x", {"top": 1, "tpo": 2}, "name in the curve 'tpo'"),
        ("y ~ top * site", {"top": 1}, "holds labels"),
        ("y ~ x * x", {"x": 1}, "both a parameter and a column"),
        ("y ~ log(top * x)", {"top": -1}, "row 0 .* makes the curve NaN at the start"),
        ("y ~ top * open(top)", {"top": 1}, "Unknown function 'open'"),
        ("y ~ top.real * x", {"top": 1}, "not plain arithmetic"),
        ("y ~ top * x", {"top": np.nan}, "one finite number"),
        ("top * x", {"top": 1}, "has the response, a ~"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, start, says):
    with pytest.raises(rui.InputError, match=says):
        rui.fit(DOSES, rui.NonlinearRegression(formula, start))


@pytest.mark.parametrize(
    "model",
    [
        rui.NonlinearRegression("y ~ top * x / (half + x) + k * np.cbrt(x)", START | {"k": 0}),
        rui.SegmentedRegression("y ~ x + site", "x"),
    ],
    ids=["curve", "bend"],
)
@pytest.mark.parametrize("make", [rui.split_test, rui.sharp_test])
def test_a_saved_or_pickled_test_answers_alike_and_evaluates_no_formula(model, make, reopened):
    test = make(DOSES, model)
    theta = test.estimate * RNG.normal(1, 0.01, (20, len(test.estimate)))
    for other in (reopened(test), pickle.loads(pickle.dumps(test))):
        np.testing.assert_allclose(other.p_value(theta), test.p_value(theta), atol=1e-6)


def test_the_published_estimates_of_two_assays():
    formula, start = (
        "density ~ top / (1 + exp((mid - log(conc)) / scale))",
        {"top": 3, "mid": 0, "scale": 1},
    )
    fit = rui.fit(real_data("dnase"), rui.NonlinearRegression(formula, start))
    np.testing.assert_allclose(fit.test.estimate[:3], [2.4853, 1.5181, 1.0983], atol=1e-4)
    formula = "rootl ~ low + (high - low) / (1 + (conc / exp(half)) ** slope)"
    model = rui.NonlinearRegression(formula, {"low": 0, "high": 8, "half": 1, "slope": 2})
    row = rui.fit(real_data("ryegrass"), model).table("half").iloc[0]
    assert np.exp(row.estimate) == pytest.approx(3.058, abs=1e-3)
    assert row.upper - row.lower < 1.7 * (row.usual_upper - row.usual_lower)


@pytest.mark.long
def test_the_learned_set_of_a_curve_is_close_to_the_exact_one(emax):
    audit = rui.build_set(emax.test, progress=False).audit
    assert audit.recall >= 0.99 and audit.precision >= 0.9


@pytest.mark.long
@pytest.mark.parametrize("method", ["split", "sharp"])
def test_a_study_of_a_curve_covers(method):
    def simulate(n, rng):
        x = rng.uniform(0.1, 10, n)
        return pd.DataFrame({"x": x, "y": 8 * x / (2 + x) + rng.normal(0, 0.4, n)})

    model, options = rui.NonlinearRegression(EMAX, START), {"sizes": 2, "progress": False}
    study = rui.coverage_study(simulate, model, n=100, replicates=20, method=method, **options)
    assert study.replicates.covered.sum() >= 16  # fewer has a chance of 0.003 at 95%
    np.testing.assert_allclose(study.projection.iloc[0], [8, 2, 0.4], rtol=0.02)


@pytest.mark.parametrize("seed", [26, 31, 77])
def test_a_held_fit_that_overshoots_does_not_cut_an_interval_short(seed):
    """The curve is nearly straight, so the top's profile is long and flat, and then steep."""
    problem = written_problems.problems()[
        key := "written: an Emax curve that hardly flattens, {}", 0.5
    ]
    rows = problem.simulate(100, generator(seed, key, "0.5"))
    fit, x, y = rui.fit(rows, problem.model), rows.x.to_numpy(), rows.y.to_numpy()
    lower, shapes = fit.table("top").lower.item(), x / (np.geomspace(0.01, 1e4, 4000)[:, None] + x)
    held = np.square(y - lower * shapes).sum(axis=1).min()
    free = (
        np.square(y - (shapes @ y / np.square(shapes).sum(axis=1))[:, None] * shapes)
        .sum(axis=1)
        .min()
    )
    assert 100 * np.log(held / free) > 2.05**2
    assert fit.p_value("top", lower) == pytest.approx(0.05, abs=0.002)


@cache
def two_close_decays(seed):
    problem = written_problems.problems()[key := "written: two close decays, {}", 2]
    return rui.fit(problem.simulate(100, generator(seed, key, "2")), problem.model)


@pytest.mark.parametrize("seed", [101, 127])
def test_nor_does_one_in_which_two_decays_have_merged(seed):
    upper = (fit := two_close_decays(seed)).table("rate").upper.item()
    assert fit.p_value("rate", upper * (1 - 1e-6)) == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("seed", [121, 124, 127, 129])
def test_a_minimum_in_a_shallow_valley_has_not_run_off(seed):
    fit = two_close_decays(seed)
    assert np.isfinite(fit.table("rate").upper.item())
    assert not [text for text in fit.warnings if "toward infinity" in text]
