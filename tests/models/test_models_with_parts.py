"""The regressions that can lose a part, against SciPy's laws and statsmodels' fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import sbi_rui as rui
from sbi_rui.models.design.parts import parts_of
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(2)
X, Z = RNG.standard_normal((2, 300))
IS_HIGH, PLAIN = RNG.random(300) < 0.4, RNG.poisson(np.exp(0.7 + 0.4 * X))
TIMES = np.where(IS_HIGH, 99, np.exp(0.5 * X) * RNG.weibull(1.5, 300))
ROWS = pd.DataFrame(
    {
        "x": X,
        "z": Z,
        "plain": PLAIN,
        "y": PLAIN * (RNG.random(300) > special.expit(Z - 1)),
        "lines": X + IS_HIGH * (7 + X) + RNG.standard_t(6, 300),
        "time": TIMES.clip(max=6),
        "status": np.where(TIMES < 6, "dead", "alive"),
        "n": 20,
    }
)
NB, DIED = "negative_binomial", "status == 'dead'"


def counts(log_mean, size=None):
    mean = np.exp(log_mean)
    return stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))


def inflated(t, y, x):
    extra = special.expit(t[2] + t[3] * x[:, 1])
    return extra * (y == 0) + (1 - extra) * counts(t[0] + t[1] * x[:, 0], *t[4:]).pmf(y)


def hurdle(t, y, x):
    passes, law = special.expit(t[2] + t[3] * x[:, 1]), counts(t[0] + t[1] * x[:, 0], *t[4:])
    return np.where(y == 0, 1 - passes, passes * law.pmf(y) / law.sf(0))


def mixed(density):
    def of(t, y, x):
        scalars = [t[4 + k : len(t) - 2 : 2] for k in (0, 1)]
        each = [density(y, t[2 * k] + t[2 * k + 1] * x[:, 0], *scalars[k]) for k in (0, 1)]
        return t[-2:] @ np.array(each)

    return of


def cured(law):
    def of(t, y, x):
        cure, own = special.expit(t[2] + t[3] * x[:, 1]), law(t[4], np.exp(t[0] + t[1] * x[:, 0]))
        return np.where(x[:, 2] == 1, (1 - cure) * own.pdf(y), cure + (1 - cure) * own.sf(y))

    return of


TWO, LINES, WEIGHTS = [0.5, 0.3, -1, 0.8], [0, 0.3, 1.5, -0.2], [0.3, 0.7]
LAWS = {
    "inflated": (rui.ZeroInflatedRegression("y ~ x | z"), inflated, TWO),
    "inflated, overdispersed": (rui.ZeroInflatedRegression("y ~ x | z", NB), inflated, [*TWO, 2]),
    "hurdle": (rui.HurdleRegression("y ~ x | z"), hurdle, TWO),
    "hurdle, overdispersed": (rui.HurdleRegression("y ~ x | z", NB), hurdle, [*TWO, 2]),
    "hurdle, a tiny mean": (rui.HurdleRegression("y ~ x | z"), hurdle, [-9, *TWO[1:]]),
    "normals": (rui.RegressionMixture("y ~ x"), mixed(stats.norm.pdf), [*LINES, 2, 0.4, *WEIGHTS]),
    "Poissons": (
        rui.RegressionMixture("y ~ x", family="poisson"),
        mixed(lambda y, at: counts(at).pmf(y)),
        LINES + WEIGHTS,
    ),
    "overdispersed": (
        rui.RegressionMixture("y ~ x", family=NB),
        mixed(lambda y, at, size: counts(at, size).pmf(y)),
        [*LINES, 2, 5, *WEIGHTS],
    ),
    "binomials": (
        rui.RegressionMixture("y ~ x", family="binomial", trials="n"),
        mixed(lambda y, at: stats.binom.pmf(y, 20, special.expit(at))),
        LINES + WEIGHTS,
    ),
    **{
        family: (
            rui.SurvivalRegression("time ~ x | z", DIED, family),
            cured(lambda shape, scale, law=law: law(shape, scale=scale)),
            [*TWO, 1.4],
        )
        for family, law in [
            ("weibull", stats.weibull_min),
            ("lognormal", stats.lognorm),
            ("loglogistic", stats.fisk),
        ]
    },
}


def bound(name, count):
    model, density, theta = LAWS[name]
    model = model.bound_to(ROWS)
    return model, density, np.array(theta, float), model.read(ROWS)[:count]


def plain_gradients(model, theta, rows):
    """In each predictor, through the intercepts and the scalars. Weights are renormalised."""
    x, firsts = torch.tensor(rows), [own.start for own in model.predictors.blocks]
    steps = torch.tensor(1e-6 * np.eye(len(theta))[firsts])
    theta = torch.tensor(theta)
    return (
        model.log_density(theta + steps, x) - model.log_density(theta - steps, x)
    ).numpy() / 2e-6


@pytest.mark.parametrize("name", LAWS)
def test_the_density_is_scipys_and_the_gradients_are_its_differences(name):
    model, density, theta, rows = bound(name, 40)
    given = torch.tensor(theta[None]), torch.tensor(rows)
    expected = np.log(density(theta, rows[:, -1], rows))
    np.testing.assert_allclose(model.log_density(*given)[0], expected, atol=1e-9)
    found = torch.cat(model.row_gradients(*given))
    np.testing.assert_allclose(found, plain_gradients(model, theta, rows), atol=1e-6)


@pytest.mark.parametrize("power", [0, 0.5])
@pytest.mark.parametrize("name", list(LAWS)[:-3])
def test_the_integrals_are_plain_sums(name, power):
    model, density, theta, row = bound(name, 1)
    y = (
        np.arange(21.0 if name == "binomials" else 150)
        if model.discrete
        else np.arange(-20, 20, 0.02)
    )
    rows = np.c_[row[:, :-1].repeat(len(y), axis=0), y]
    masses = density(theta, y, rows) ** (1 + power) * (y[1] - y[0])
    s, given = plain_gradients(model, theta, rows), (torch.tensor(theta[None]), torch.tensor(row))
    mass, first, second = model.row_moments(*given, power)
    tolerance = 1e-4 if power or not model.components else 0.05  # there V needs few digits
    assert mass.item() == pytest.approx(masses.sum(), rel=tolerance)
    np.testing.assert_allclose([own.item() for own in first], s @ masses, atol=1e-4)
    expected = (s * masses) @ s.T
    for (j, k), own in second.items():
        size = np.sqrt(expected[j, j] * expected[k, k])
        assert own.item() == pytest.approx(expected[j, k], abs=tolerance * size + 1e-6)
    if power:
        assert model.power_integral(given[0], power, given[1]).item() == pytest.approx(
            masses.sum(), rel=1e-4
        )


def test_a_zero_inflated_fit_has_statsmodels_estimates_and_the_sandwich_by_differences():
    designs = sm.add_constant(X), sm.add_constant(Z)
    theirs = sm.ZeroInflatedPoisson(ROWS.y.to_numpy(), *designs).fit(disp=0, maxiter=200, gtol=1e-8)
    table = rui.fit(ROWS, LAWS["inflated"][0]).table()
    assert list(table.index) == ["Intercept", "x", "inflate_Intercept", "inflate_z"]
    np.testing.assert_allclose(table.estimate, np.roll(theirs.params, 2), atol=1e-4)

    def logs(t):
        return np.log(inflated(t, ROWS.y, np.c_[X, Z])).to_numpy()

    at = table.estimate.to_numpy()
    bread = np.linalg.inv(sm.tools.numdiff.approx_hess(at, lambda t: logs(t).sum()))
    errors = np.linalg.norm(optimize.approx_fprime(at, logs) @ bread, axis=0)
    np.testing.assert_allclose(table.usual_upper - at, 1.959964 * errors, rtol=1e-3)
    assert ((table.upper - table.lower) / (3.92 * errors)).between(1, 1.3).all()


def test_when_extra_zeros_vanish_it_is_said_and_the_counts_coefficients_stay_narrow():
    rows = ROWS.assign(y=np.where(np.arange(300) < 60, PLAIN.clip(1), PLAIN))
    fit, plain = (
        rui.fit(rows, m)
        for m in (rui.ZeroInflatedRegression("y ~ x"), rui.PoissonRegression(formula="y ~ x"))
    )
    table = fit.table()
    assert table.lower["inflate_Intercept"] == -np.inf and table.upper["inflate_Intercept"] < -2
    np.testing.assert_allclose(
        table[:2][["lower", "upper"]], plain.table()[["lower", "upper"]], atol=0.01
    )
    assert any("no extra zeros at all" in text for text in fit.warnings)


def test_a_part_that_has_vanished_comes_back_where_a_held_fit_wants_it():
    """With the mean held high, a few extra zeros fit better than none."""
    y = np.repeat(np.arange(6), [110, 112, 55, 18, 4, 1])
    table = rui.fit(pd.DataFrame({"y": y}), rui.ZeroInflatedRegression("y ~ 1")).table()
    alone = rui.fit(pd.DataFrame({"y": y}), rui.PoissonRegression(formula="y ~ 1")).table()

    def held(log_mean):
        extra = np.linspace(0, 0.3, 301)[:, None]
        return -np.log(extra * (y == 0) + (1 - extra) * counts(log_mean).pmf(y)).sum(axis=1).max()

    assert table.estimate["inflate_Intercept"] < -10
    assert table.upper["Intercept"] > alone.upper["Intercept"] + 0.02
    assert 2 * (held(table.upper["Intercept"]) - held(np.log(y.mean()))) > 2.05**2


def test_separated_lines_are_about_as_narrow_as_with_known_labels():
    fit = rui.fit(ROWS, rui.RegressionMixture("lines ~ x"))
    table = fit.table(["sorted_coef_1_x", "sorted_coef_2_x"])
    for own, row in zip((~IS_HIGH, IS_HIGH), table.itertuples(), strict=True):
        known = sm.OLS(ROWS.lines[own], sm.add_constant(X[own])).fit(cov_type="HC0")
        assert row.estimate == pytest.approx(known.params.iloc[1], abs=0.1)
        assert row.upper - row.lower < 1.4 * np.ptp(known.conf_int().iloc[1])
    chances = fit.posterior()
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert ((chances.component_2 > 0.5) == IS_HIGH).mean() > 0.97


@pytest.mark.parametrize(
    "model",
    [
        rui.ZeroInflatedRegression("y ~ x + offset(z / 2)"),
        rui.HurdleRegression("y ~ x | 1 + offset(z / 2)"),
        rui.SurvivalRegression("time ~ x + offset(z / 2)", DIED),
    ],
)
def test_an_offset_is_a_coefficient_of_one(model):
    settings = model.settings | {"formula": model.formula.replace("offset(z / 2)", "z")}
    name = "hurdle_z" if "|" in model.formula else "z"
    pinned = type(model)(**settings | {"coef": {name: 0.5}})
    np.testing.assert_allclose(
        *(rui.fit(ROWS, m).test.estimate for m in (model, pinned)), atol=1e-4
    )


@pytest.mark.parametrize("name", ["inflated", "hurdle", "binomials", "weibull"])
@pytest.mark.parametrize("make", [rui.split_test, rui.sharp_test])
def test_a_saved_test_with_groups_and_counts_answers_alike(name, make, reopened):
    options = {"groups": np.arange(120) // 2, "counts": 1 + np.arange(120) % 2}
    test = make(ROWS[:120], LAWS[name][0], **options)
    theta = test.space.cells[0].into_model(
        test.estimate + RNG.normal(0, 0.05, (9, len(test.estimate)))
    )
    assert test.contains(test.estimate)
    np.testing.assert_allclose(reopened(test).p_value(theta), test.p_value(theta), atol=1e-6)


@pytest.mark.parametrize("name", ["inflated", pytest.param("normals", marks=pytest.mark.long)])
def test_a_robust_fit_ignores_miscoded_rows(name):
    model, rows = LAWS[name][0], ROWS.assign(y=ROWS.lines if name == "normals" else ROWS.y)
    spoilt = rows.assign(y=rows.y.mask(np.arange(300) < 9, 999))
    asked = "sorted_coef_1_x" if name == "normals" else "x"
    tables = [
        rui.fit(own, model, divergence="density_power").table(asked) for own in (rows, spoilt)
    ]
    assert tables[0].estimate.iloc[0] == pytest.approx(tables[1].estimate.iloc[0], abs=0.05)


@pytest.mark.parametrize(
    ("make", "change", "says"),
    [
        (lambda: LAWS["weibull"][0], {"time": -1.0}, "row 3 .* -1 in 'time'"),
        (lambda: rui.SurvivalRegression("time ~ x", "y"), {}, r"row \d+ .* for the event 'y'"),
        (lambda: rui.SurvivalRegression("time ~ x", "stats"), {}, "'stats'. Did you mean 'status'"),
        (lambda: LAWS["inflated"][0], {"y": 1.5}, "row 3 .*1.5 in 'y'"),
        (lambda: LAWS["Poissons"][0], {"y": -2}, "row 3 .*-2 in 'y'"),
        (lambda: rui.HurdleRegression("n ~ x"), {}, "n is never 0"),
        (lambda: rui.HurdleRegression("y ~ x | z | n"), {}, r"at most one \|"),
        (lambda: rui.HurdleRegression("y ~ x", "poison"), {}, "Did you mean 'poisson'"),
        (lambda: rui.RegressionMixture("y ~ x", family="poisson", sd=1), {}, "has no sd"),
        (lambda: rui.RegressionMixture("y ~ x | z"), {}, r"after \|"),
    ],
)
def test_bad_input_is_refused_by_column_and_row(make, change, says):
    rows = ROWS.assign(
        **{k: ROWS[k].astype(float).mask(ROWS.index == 3, v) for k, v in change.items()}
    )
    with pytest.raises(rui.InputError, match=says):
        rui.fit(rows, make())


def test_censored_times_refuse_a_robust_divergence_with_the_reason():
    with pytest.raises(rui.InputError, match=r"law of the censoring.*Use 'kl'"):
        rui.fit(ROWS, LAWS["weibull"][0], divergence="l2")


def test_a_dot_leaves_out_the_event():
    fit = rui.fit(ROWS[["time", "status", "x"]], rui.SurvivalRegression("time ~ . | .", DIED))
    assert list(fit.test.space.names) == ["Intercept", "x", "cure_Intercept", "cure_x", "shape"]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(*[st.sampled_from(["x", "I((a > 0) | (b > 0))", "`a|b`", "I(s == '|')", "C(g, [1])"])] * 2)
def test_a_formula_is_cut_only_at_its_own_bar(first, second):
    assert parts_of(f"y ~ {first} | {second}") == [f"y ~ {first}", f"y ~ {second}"]
    assert parts_of(f"y ~ {first} + {second}") == [f"y ~ {first} + {second}"]


@pytest.mark.parametrize(
    ("kind", "options", "loss", "least_fits"),
    [
        (rui.ZeroInflatedRegression, {}, 1604.773, 1),
        pytest.param(
            rui.ZeroInflatedRegression, {"family": NB}, 1549.991, 2, marks=pytest.mark.long
        ),
        pytest.param(
            rui.RegressionMixture, {"family": "poisson"}, 1561.071, 3, marks=pytest.mark.long
        ),
    ],
)
def test_the_best_of_several_fits_to_the_biochemists_is_found(kind, options, loss, least_fits):
    """The last two losses are the least of those that a hundred random starts reach."""
    terms = ["fem + mar + kid5 + phd + ment"] * (2 if kind is rui.ZeroInflatedRegression else 1)
    model = kind("art ~ " + " | ".join(terms), **options)
    for seed in range(1 if least_fits == 1 else 3):
        fits = rui.fit(real_data("biochemists"), model, seed=seed).local_fits
        assert fits.loss[0] == pytest.approx(loss, abs=1e-3) and len(fits) >= least_fits


def test_a_hurdle_that_few_rows_fail_has_a_logistic_regressions_intervals():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    rows = pd.DataFrame({"x": x, "y": (1 + rng.poisson(2, 300)) * (rng.logistic(3.5 + x / 2) > 0)})
    both = rui.fit(rows, rui.HurdleRegression("y ~ x | x")).table("hurdle_x")
    alone = rui.fit(rows, rui.LogisticRegression(formula="I(y > 0) ~ x")).table("x")
    np.testing.assert_allclose(both[["lower", "upper"]], alone[["lower", "upper"]], atol=0.02)


@pytest.mark.long
def test_a_part_that_another_fit_can_lose_is_left_open():
    terms = "fem + mar + kid5 + phd + ment"
    model = rui.ZeroInflatedRegression(f"art ~ {terms} | {terms}", "negative_binomial")
    fit = rui.fit(real_data("biochemists"), model)
    assert fit.table().lower["inflate_ment"] == -np.inf
    assert any("do not determine the inflate_" in text for text in fit.warnings)


def test_the_cure_model_of_melanoma_has_the_reference_estimates():
    model = rui.SurvivalRegression("time ~ 1 | ulcer", "status == 1")
    table = rui.fit(real_data("melanoma"), model).table()
    np.testing.assert_allclose(table.estimate, [np.log(1761), 1.516, -1.866, 1.602], atol=1e-3)
    assert ((table.upper - table.lower) / (table.usual_upper - table.usual_lower))[1:3].max() < 1.3


@pytest.mark.long
def test_two_lines_are_counted_and_one_is_not_overstated():
    model = rui.RegressionMixture("y ~ x")
    assert rui.count_components(ROWS.assign(y=ROWS.lines), model).lower == 2
    assert rui.count_components(ROWS.assign(y=X + Z), model).lower == 1


@pytest.mark.long
def test_the_learned_set_of_two_lines_is_close_to_the_exact_one():
    audit = rui.build_set(
        rui.split_test(ROWS, rui.RegressionMixture("lines ~ x")), progress=False
    ).audit
    assert audit.recall >= 0.99 and audit.precision >= 0.9
