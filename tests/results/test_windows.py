"""A default window is only where a search starts, and an end that is not there prints so."""

import json
import math
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sbi_rui as rui
from sbi_rui.spaces import ABOVE_ZERO, Cell, Space
from tests.shapes import BOUNDARY, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def miscoded(n, rng, code=999.0, share=0.03):
    x = rng.normal(size=(n, 2))
    predictor = 0.5 + x @ [1.0, -0.5]
    x[rng.random(n) < share, 0] = code
    return x, predictor


RESPONSES = {
    rui.LinearRegression: lambda mean, rng: rng.normal(mean),
    rui.PoissonRegression: lambda log, rng: rng.poisson(np.exp(log)),
    rui.LogisticRegression: lambda odds, rng: rng.logistic(odds) > 0,
}


@pytest.mark.parametrize("model", RESPONSES)
@pytest.mark.parametrize(("code", "share"), [(999, 0.03), (-9e6, 0.1), (9, 0.05)])
def test_a_robust_pilot_withstands_bad_covariates(model, code, share):
    rng = np.random.default_rng(0)
    x, predictor = miscoded(3000, rng, code, share)
    test = rui.split_test((x, RESPONSES[model](predictor, rng)), model(), divergence="l2")
    np.testing.assert_allclose(test.pilot[1:3], [1, -0.5], atol=0.25)
    assert test.space.contains(test.pilot)


@pytest.mark.long
def test_a_miscoded_regression_agrees_with_a_plain_fit():
    rng = np.random.default_rng(3)
    x, mean = miscoded(1500, rng)
    y, options = rng.normal(mean), {"divergence": "density_power"}

    def loss(theta):
        density = stats.norm.pdf(y, theta[0] + x @ theta[1:3], theta[3])
        return (2 * np.pi * theta[3] ** 2) ** -0.25 / 1.5**0.5 - 3 * np.sqrt(density).mean()

    fit = optimize.minimize(loss, [0.5, 1, -0.5, 1], method="Nelder-Mead").x
    found = quick(rui.split_test((x, y), rui.LinearRegression(), **options)).intervals()
    assert ((found.lower < fit) & (fit < found.upper) & (found.upper - found.lower < 0.6)).all()
    inner = rui.LinearRegression(coef=(-1.5, 1.5))
    assert rui.composite_test((x, y), rui.LinearRegression(), inner, **options).p_value > 0.4


def test_a_studys_target_is_not_caught_in_the_window():
    def simulate(n, rng):
        x, mean = miscoded(n, rng)
        return x, rng.normal(mean)

    options = {"n": 150, "replicates": 2, "sizes": 0, "progress": False}
    study = rui.coverage_study(simulate, rui.LinearRegression(), divergence="l2", **options)
    np.testing.assert_allclose(study.projection.iloc[0], [0.5, 1, -0.5, 1.02], atol=0.03)


@pytest.mark.long
@pytest.mark.parametrize("outlying", [1e5, -1e13])
def test_one_absurd_value_changes_no_robust_interval(outlying):
    rows = np.random.default_rng(0).normal(size=400)
    tame, spoilt = (
        quick(rui.split_test(np.r_[rows, [value] * 4], rui.Normal(), divergence="l2")).intervals()
        for value in (40, outlying)
    )
    np.testing.assert_allclose(spoilt[["lower", "upper"]], tame[["lower", "upper"]], atol=2e-3)


def narrowed(test, lower, upper):
    cell = test.space.cells[0]
    window = Cell(np.array(lower), np.array(upper), cell.floor, cell.ceiling, cell.simplices)
    return test.within(Space(test.space.names, [window]))


@pytest.mark.long
def test_the_window_widens_to_hold_the_set():
    test = rui.split_test(np.random.default_rng(0).normal(size=200), rui.Normal())
    low, high = np.min(test.hints, axis=0) - 0.01, np.max(test.hints, axis=0) + 0.01
    wide, narrow = quick(test), quick(narrowed(test, low, high))
    found = narrow.intervals()
    np.testing.assert_allclose(found.iloc[:, :2], wide.intervals().iloc[:, :2], atol=1e-5)
    window = np.array(list(narrow.summary()["window"].values()))
    assert (window[:, 0] < found.lower).all() and (found.upper < window[:, 1]).all()
    assert not found.at_edge.any()

    area = narrow.volume().fraction * np.ptp(window, axis=1).prod()
    theta = rui.Box(mean=window[0], sd=window[1]).sample(200_000)
    assert area == pytest.approx(test.contains(theta).mean() * np.ptp(window, axis=1).prod(), 0.1)
    assert (np.ptp(narrow.sample(3000), axis=0) > 0.9 * (found.upper - found.lower)).all()


def test_a_mixtures_mean_has_no_upper_end(example_set):
    mean = example_set.project("mean")
    assert mean.upper == math.inf and 3 < mean.lower < 4 and mean.at_edge
    assert str(mean).endswith(", ∞)") and example_set.test.contains(mean.witnesses).all()
    assert example_set.project("prob_1").pieces == [(0, 1)]
    assert example_set.project(lambda theta: theta[:, 2].log()).pieces == [(-math.inf, 0)]


@pytest.mark.long
def test_an_idle_component_may_lie_anywhere():
    rows = np.random.default_rng(0).normal(size=200)
    region = quick(rui.split_test(rows, rui.NormalMixture(2, sd=1)))
    assert str(region.project("mean_2")) == "(−∞, ∞)"
    assert "The data do not determine mean," in str(region)
    assert region.contains([0, 1, 1e4, rows.mean()]) and not region.contains([1, 0, 1e4, 0])
    ends = json.loads(json.dumps(region.summary(), allow_nan=False))["intervals"]["mean_1"]
    assert (ends["lower"], ends["upper"], ends["at_edge"]) == (None, None, True)
    assert region.plot().axes


def test_counts_that_may_be_poisson_leave_the_size_unbounded():
    region = quick(rui.split_test(np.random.default_rng(0).poisson(4, 300), rui.NegativeBinomial()))
    size = region.project("size")
    assert size.upper == math.inf and size.lower > 1 and not region.project("mean").at_edge
    dispersion = region.project(lambda theta: 1 / theta[:, 1])
    assert dispersion.lower == 0 and dispersion.upper == pytest.approx(1 / size.lower, rel=1e-4)


@pytest.mark.long
def test_separated_classes_and_collinear_columns_leave_coefficients_unbounded():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    slope = quick(rui.split_test((x, x > 0), rui.LogisticRegression())).project("coef_1")
    assert slope.lower > 0 and slope.upper == math.inf

    data = np.column_stack([x, 3 * x]), rng.normal(x)
    region = quick(rui.split_test(data, rui.LinearRegression(sd=1)))
    alone = quick(rui.split_test((x, data[1]), rui.LinearRegression(sd=1))).intervals()
    assert region.project("coef_2").pieces == [(-math.inf, math.inf)]
    total = region.project(lambda theta: theta[:, 1] + 3 * theta[:, 2])
    np.testing.assert_allclose(
        total.pieces[0], alone.loc["coef_1"].iloc[:2].astype(float), atol=2e-3
    )


def test_an_sd_that_the_papers_rule_lets_vanish_ends_at_zero():
    rows = np.r_[np.random.default_rng(0).normal(size=99), 60]
    options = {"pilot_theta": [6], "model": rui.Normal(mean=0), "test_rows": rows}
    paper = quick(rui.SplitTest(**options, threshold=rui.Studentized(ceiling=None)))
    assert paper.project("sd").lower == 0 and paper.test.contains([1e-30])
    assert quick(rui.SplitTest(**options)).project("sd").lower > 0.05


def test_the_ceiling_is_the_larger_of_two_plain_scores():
    rng = np.random.default_rng(0)
    rows, theta = (
        rng.standard_t(2, 300),
        np.column_stack([rng.normal(size=50), rng.random(50) + 0.1]),
    )

    def score(folds):
        mean, variance = (np.mean([f(t, axis=1) for t in folds], axis=0) for f in (np.mean, np.var))
        return np.sqrt(150 * len(folds)) * mean / np.sqrt(variance + 1e-4)

    for crossfit in (False, True):
        test = rui.split_test(rows, rui.Normal(), crossfit=crossfit)
        terms = [
            stats.norm.logpdf(fold.test_rows, *fold.pilot)
            - stats.norm.logpdf(fold.test_rows, theta[:, :1], theta[:, 1:])
            for fold in getattr(test, "parts", [test])
        ]
        plain, capped = score(terms), score([np.minimum(t, 5) for t in terms])
        assert (capped > plain + 1).any() and (plain > capped + 1).any()
        np.testing.assert_allclose(test.score(theta), np.maximum(plain, capped), rtol=1e-9)
        paper = rui.split_test(
            rows, rui.Normal(), crossfit=crossfit, threshold=rui.Studentized(ceiling=None)
        )
        np.testing.assert_allclose(paper.score(theta), plain, rtol=1e-9)


def test_the_ceiling_leaves_other_divergences_alone_and_must_be_positive():
    rows, theta = 1e-3 * np.random.default_rng(0).normal(size=100), [[1e-3, 1e-4], [0, 1e-2]]
    with_it, without = (
        rui.split_test(rows, rui.Normal(), divergence="l2", threshold=rui.Studentized(ceiling=c))
        for c in (5, None)
    )
    assert with_it.terms(theta).max() > 5
    np.testing.assert_allclose(with_it.score(theta), without.score(theta))
    with pytest.raises(rui.InputError, match="ceiling"):
        rui.Studentized(ceiling=0)


@pytest.mark.long
def test_one_huge_rate_does_not_open_a_poisson_regression():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=3000), rng.lognormal(size=3000)])
    y = rng.negative_binomial(1, 1 / (1 + np.exp(1 + x @ [0.3, -0.02])))
    absurd, options = [1, 0.3, 2], {"data": (x, y), "model": rui.PoissonRegression()}
    assert (
        rui.split_test(**options, threshold=rui.Studentized(ceiling=None)).score(absurd) < BOUNDARY
    )
    region = quick(rui.split_test(**options))
    sandwich = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(cov_type="HC0").conf_int()
    found = region.intervals()
    assert not region.contains(absurd) and not found.at_edge.any()
    assert ((found.upper - found.lower) / np.ptp(sandwich, axis=1)).between(2, 6).all()


def test_rates_past_float_range_keep_their_ratios():
    x = np.r_[np.linspace(-1, 1, 50), 1000, 1001, 1002]
    paper = rui.Studentized(ceiling=None)
    test = rui.SplitTest(rui.PoissonRegression(), (x, np.ones(53)), [0, 0], threshold=paper)
    terms = np.exp(2 * (x - x.max()))  # at a slope of 2 the rates are all that counts
    assert test.score([0, 2]) == pytest.approx(np.sqrt(53) * terms.mean() / terms.std())


def test_doubts_are_raised_once_when_they_arise():
    rows = np.random.default_rng(0).normal(np.repeat([-3, 3], 100))
    region = quick(rui.split_test(rows, rui.NormalMixture(2), divergence="l2"), budget=200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        region.intervals()
        assert ["sd near 0" in str(each.message) for each in caught] == [True]
        for _ in range(2):
            region.warnings, region.audit, region.project("sd_1")
    said = [str(each.message) for each in caught]
    assert len(set(said)) == len(said) > 1 and set(said) <= set(region.warnings)
    assert {(each.category, each.filename) for each in caught} == {
        (rui.ReliabilityWarning, __file__)
    }


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-1e9, 1e9), st.floats(1e-200, 1e9))
def test_a_window_can_hold_any_theta_of_the_model_and_never_leaves_it(mean, sd):
    window = Cell(*np.array([[-1, 0.1], [1, 3], [-np.inf, ABOVE_ZERO], [np.inf, np.inf]]))
    wider = window.including(np.array([[mean, sd]]))
    for cell in (wider, wider.cutoff, wider.widened(wider.open_sides)):
        assert cell.holds(np.array([[mean, sd], window.lower, window.upper])).all()
        assert window.holds(np.array([cell.lower, cell.upper]), beyond_window=True).all()


@pytest.mark.long
def test_a_function_need_only_be_defined_on_the_set():
    region = quick(rui.split_test(np.random.default_rng(0).normal(3, 1, 200), rui.Normal()))
    found = region.project(lambda theta: theta[:, 0].log())
    np.testing.assert_allclose(found.pieces, np.log(region.project("mean").pieces), atol=1e-5)

    region = quick(rui.split_test(np.random.default_rng(0).poisson(4, 300), rui.NegativeBinomial()))
    with pytest.warns(rui.ReliabilityWarning, match="NaN at members"):
        share = region.project(lambda t: (t[:, 1] / 100).exp() / (1 + (t[:, 1] / 100).exp()))
    assert share.upper == pytest.approx(1)


@pytest.mark.parametrize("divergence", ["hellinger", "total_variation", "density_power"])
def test_a_spike_too_narrow_to_integrate_is_no_false_member(divergence):
    rows = np.random.default_rng(0).normal(size=200)
    test = rui.split_test(rows, rui.NormalMixture(2), divergence=divergence)
    far, narrow = np.meshgrid(np.geomspace(1e3, 1e9, 30), np.geomspace(1e-14, 1e-7, 30))
    theta = {"weight_1": 0.2, "weight_2": 0.8, "mean_1": 0, "sd_1": 1}
    assert not test.contains(theta | {"mean_2": far.ravel(), "sd_2": narrow.ravel()}).any()
