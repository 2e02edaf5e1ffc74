"""Expressions, predictions, effects, comparisons and joint tests, against statsmodels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import sbi_rui as rui
from experiments import question_coverage
from sbi_rui.core.seeds import generator
from sbi_rui.models.quantities.links import Link
from sbi_rui.models.quantities.named import named

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(4)
X, W, ARM = RNG.standard_normal(600), RNG.uniform(1, 3, 600), RNG.choice(["a", "b", "c"], 600)
ETA = 0.4 * X + 0.5 * (ARM == "c")
ROWS = pd.DataFrame({"x": X, "w": W, "arm": ARM, "noise": RNG.standard_normal(600)})
ROWS = ROWS.assign(
    count=RNG.poisson(np.exp(ETA) * RNG.gamma(5, 0.2, 600)),
    yes=1 * (RNG.logistic(ETA) > 0),
    height=ETA + W * RNG.standard_normal(600) / 2,
)
ENDS, TERMS = ["lower", "upper"], "x + noise + arm"
KINDS = {
    "count": (rui.PoissonRegression, smf.poisson),
    "yes": (rui.LogisticRegression, smf.logit),
    "height": (rui.LinearRegression, smf.ols),
}


@pytest.fixture(scope="module")
def fit():
    return rui.fit(ROWS, rui.PoissonRegression(formula=f"count ~ {TERMS}"))


def theirs_of(response, terms=TERMS, rows=ROWS, errors="HC0"):
    options = {} if response == "height" else {"disp": 0}
    return KINDS[response][1](f"{response} ~ {terms}", rows).fit(cov_type=errors, **options)


def assert_a_little_wider(table, estimates, widths):
    np.testing.assert_allclose(table.estimate, estimates, atol=1e-6)
    ratios = (table.upper - table.lower) / widths
    assert 1 < ratios.min() <= ratios.max() < 1.2


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("exp(x)", np.exp),
        ("100 * (exp(-x) - 1)", lambda x: 100 * np.expm1(-x)),
        ("1 / exp(2 * x)", lambda x: np.exp(-2 * x)),
    ],
)
def test_a_monotone_function_takes_the_parameters_ends(fit, text, function):
    plain, row = fit.table("x").iloc[0], fit.table(text).iloc[0]
    np.testing.assert_allclose(row[ENDS].tolist(), sorted(function(np.array(plain[ENDS].tolist()))))
    assert fit.p_value(text, function(0.33)) == pytest.approx(fit.p_value("x", 0.33))


def test_a_contrast_is_the_coefficient_under_another_first_level(fit):
    other = rui.fit(
        ROWS.replace({"arm": {"a": "z"}}), rui.PoissonRegression(formula=f"count ~ {TERMS}")
    )
    for text in ("`arm[T.c]` - `arm[T.b]`", "arm[T.c] - arm[T.b]"):
        np.testing.assert_allclose(fit.table(text)[ENDS], other.table("arm[T.c]")[ENDS], atol=1e-4)


@pytest.mark.parametrize("text", ["exp(x)", "arm[T.c] / x", "x * arm[T.c]", "x - 2 * noise"])
def test_the_p_value_at_an_end_is_alpha(fit, text):
    for end in fit.table(text)[ENDS].iloc[0]:
        assert fit.p_value(text, end) == pytest.approx(0.05, abs=0.002)


def test_a_ratio_follows_fiellers_rule(fit):
    for end in fit.table("arm[T.c] / x")[ENDS].iloc[0]:
        assert fit.p_value(f"arm[T.c] - {end} * x") == pytest.approx(0.05, abs=0.004)
    assert fit.table("x / noise")[ENDS].iloc[0].tolist() == [-np.inf, np.inf]
    assert fit.p_value("x / noise", 0) == pytest.approx(fit.p_value("noise"), rel=0.01)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.recursive(
        st.sampled_from(["x", "noise", "Intercept"]),
        lambda own: st.builds(
            str.format,
            st.sampled_from(
                [
                    "exp({})",
                    "-({})",
                    "({}) + ({})",
                    "({}) * ({})",
                    "3 - ({})",
                    "({}) / -2",
                    "2 / ({})",
                    "({}) ** 2",
                    "2 ** ({})",
                ]
            ),
            own,
            own,
        ),
        max_leaves=5,
    )
)
def test_what_is_read_from_an_expression_is_true_of_its_values(fit, text):
    quantity, theta = named(text, fit.test.model, fit.test.space), RNG.uniform(-1, 1, (9, 5))
    with np.errstate(all="ignore"):
        plain = eval(text, {"exp": np.exp, **dict(zip(fit.test.space.names, theta.T, strict=True))})
    np.testing.assert_allclose(quantity.values(theta), plain, 1e-9)
    assert not ((plain < quantity.limits[0]) | (plain > quantity.limits[1])).any()
    core = quantity.core or quantity
    if quantity.link is not None:
        order = core.values(theta).argsort()
        np.testing.assert_allclose(quantity.link.at(*core.values(theta)), plain, 1e-9)
    if type(quantity.link) is Link:
        assert (plain[order][1:] >= plain[order][:-1]).all() or (
            plain[order][1:] <= plain[order][:-1]
        ).all()
    if core.linear is not None:
        np.testing.assert_allclose(
            np.diff(core.values(theta)), np.diff(theta @ core.linear), atol=1e-9
        )


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("exp(nosie)", "Did you mean 'noise'"),
        ("expp(x)", "Did you mean 'exp'"),
        ("__import__('os').getcwd() + x", "Unknown function"),
        ("x ^ 2", "not a power"),
        ("x +", "Cannot read"),
        ("1 + 2", "names no parameter"),
    ],
)
def test_a_bad_expression_is_refused(fit, text, says):
    with pytest.raises(rui.InputError, match=says):
        fit.table(text)


def test_a_test_that_is_focused_on_an_expression_is_saved(fit, reopened):
    test, theta = rui.focus(fit.test, "exp(x - noise)"), fit.test.estimate + 0.04
    assert reopened(test).p_value(theta) == pytest.approx(test.p_value(theta), abs=1e-6)


@pytest.mark.parametrize("response", KINDS)
def test_predictions_are_statsmodels(response):
    terms, new = (
        "center(x) * arm + np.log(w)",
        ROWS.loc[[7, 3, 11], ["x", "w", "arm"]].assign(x=0.3),
    )
    table = rui.fit(ROWS, KINDS[response][0](formula=f"{response} ~ {terms}")).predict(new)
    theirs, classical = (
        theirs_of(response, terms, errors=own).get_prediction(new) for own in ("HC0", "nonrobust")
    )
    # Where the noise is least, as at row 7's small w, the model's own ratio is the wider.
    widths = np.ptp([theirs.conf_int(), classical.conf_int()], axis=2).max(axis=0)
    assert list(table.index) == [7, 3, 11]
    assert_a_little_wider(table, theirs.predicted, widths)


@pytest.mark.parametrize("response", ["count", "yes"])
def test_effects_are_statsmodels(response):
    rows = ROWS.assign(arm=ARM == "c")
    theirs = theirs_of(response, rows=rows).get_margeff(dummy=True)
    table = rui.fit(rows, KINDS[response][0](formula=f"{response} ~ {TERMS}")).effects(
        ["arm", "x", "noise"]
    )
    assert_a_little_wider(table, theirs.margeff, np.ptp(theirs.conf_int(), axis=1))


def test_an_effect_goes_through_transforms_interactions_and_both_parts():
    model = rui.HurdleRegression("count ~ x * np.log(w) | w + I(w**2)")
    t = (fit := rui.fit(ROWS, model)).test.estimate

    def mean(w):
        rate = np.exp(t[0] + t[1] * X + (t[2] + t[3] * X) * np.log(w))
        return special.expit(t[4] + t[5] * w + t[6] * w**2) * rate / -np.expm1(-rate)

    expected = (mean(W + 1e-5) - mean(W - 1e-5)).mean() / 2e-5
    assert fit.effects("w").estimate["w"] == pytest.approx(expected, abs=1e-6)
    assert fit.predict(ROWS[:1]).estimate[0] == pytest.approx(mean(W)[0])


def test_offsets_trials_counts_and_plain_matrices_are_followed():
    fit = rui.fit(ROWS, rui.PoissonRegression(formula="count ~ x + offset(np.log(w))"))
    table = fit.predict({"x": 0, "w": [1, 10]})
    np.testing.assert_allclose(10 * table[ENDS].iloc[0], table[ENDS].iloc[1], 1e-4)
    assert list(fit.effects().index) == ["x"]
    fit = rui.fit(ROWS.assign(n=3), rui.LogisticRegression(formula="yes ~ 1", trials="n"))
    assert fit.predict(ROWS[:1]).estimate[0] == pytest.approx(ROWS.yes.mean() / 3)
    counts, model = 1 + (X > 0), rui.PoissonRegression()
    tallied = rui.fit((X, ROWS["count"]), model, counts=counts)
    repeated = rui.fit((X.repeat(counts), ROWS["count"].repeat(counts).to_numpy()), model)
    np.testing.assert_allclose(tallied.effects()[ENDS], repeated.effects()[ENDS], 1e-5)
    assert tallied.predict([0.0]).estimate[0] == pytest.approx(np.exp(tallied.test.estimate[0]))


def test_a_survival_model_gives_a_median_or_a_chance():
    rows = ROWS.assign(time=np.exp(ROWS.height))
    fit = rui.fit(rows, rui.SurvivalRegression("time ~ x", "yes"))
    median = fit.predict({"x": 1}).iloc[0]
    assert fit.predict({"x": 1}, time=median.estimate).estimate[0] == pytest.approx(0.5)
    assert fit.predict({"x": 1}, time=median.upper).upper[0] == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize(
    ("ask", "says"),
    [
        (lambda fit: fit.predict(ROWS[:2].assign(arm="d")), "level 'd' of 'arm'"),
        (lambda fit: fit.predict(ROWS[["x", "arm"]]), "lack the column 'noise'"),
        (lambda fit: fit.predict(ROWS[:2].assign(x=np.nan)), "missing 'x'"),
        (lambda fit: fit.predict(ROWS[:2], time=3), "time is for"),
        (lambda fit: fit.effects("nosie"), "Did you mean 'noise'"),
        (lambda fit: fit.p_value(["x", "noise"], [1]), "one for each"),
        (lambda fit: fit.posterior(), "not a mixture"),
        (lambda fit: rui.compare(fit, fit), "one fit"),
        (lambda _: rui.fit(ROWS["count"], rui.Poisson()).effects(), "has no covariates"),
    ],
)
def test_a_bad_question_is_refused_by_name(fit, ask, says):
    with pytest.raises(rui.InputError, match=says):
        ask(fit)


@pytest.mark.parametrize(
    ("term", "says"), [("I(x.rank())", "depends on the other rows"), ("I(count > 0)", "jumps")]
)
def test_a_term_without_an_effect_is_refused(term, says):
    with pytest.raises(rui.InputError, match=says):
        rui.fit(ROWS, rui.LinearRegression(formula=f"height ~ {term}")).effects()


def test_a_factors_levels_are_tested_together(fit):
    each = [fit.p_value(name) for name in ("arm[T.b]", "arm[T.c]")]
    assert fit.p_value("arm") == pytest.approx(2 * min(each), rel=1e-3)
    assert fit.p_value(["arm[T.b]", "x"], [0, 0.4]) > 0.05


def test_a_comparison_is_the_interaction_in_one_fit_to_both_samples():
    rows, model = ROWS.assign(first=np.arange(600) < 250), rui.LogisticRegression(formula="yes ~ x")
    fits = [rui.fit(rows[rows["first"] == own], model) for own in (True, False)]
    joint = rui.fit(rows, rui.LogisticRegression(formula="yes ~ x * first")).table()[2:]
    table = rui.compare(*fits)
    np.testing.assert_allclose(table[[*ENDS, "p_value"]], joint[[*ENDS, "p_value"]], atol=2e-3)
    ratios = rui.compare(*fits, "exp(x)", how="ratio")
    np.testing.assert_allclose(np.log(ratios[ENDS]), table[ENDS][1:], atol=5e-3)


def test_groups_in_one_sample_count_in_a_comparison():
    first, second = (ROWS.height[own].to_numpy() for own in (slice(300), slice(300, None)))
    other, copies = rui.fit(second, rui.Normal()), np.arange(300).repeat(3)
    plain = rui.compare(rui.fit(first, rui.Normal()), other, "mean")
    grouped = rui.compare(rui.fit(first[copies], rui.Normal(), groups=copies), other, "mean")
    np.testing.assert_allclose(grouped[ENDS], plain[ENDS], atol=0.015)


@pytest.mark.long
def test_a_comparison_of_undetermined_components_is_widened():
    rng = np.random.default_rng(5)
    first, second = (rui.fit(rng.poisson(own, 200), rui.PoissonMixture()) for own in (3, 6))
    row = rui.compare(first, second, "median").iloc[0]
    assert row.basis == "widened" and row.lower <= -3 <= row.upper < 0 and row.p_value < 0.05


@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize("seed", [5, pytest.param(13, marks=pytest.mark.long)])
def test_a_fit_with_two_equal_components_leaves_the_median_bounded(seed):
    """The loss is exactly flat there, in the weights. One Poisson would give 3, or 2 to 3."""
    fit = rui.fit(np.random.default_rng(seed).poisson(3, 200), rui.PoissonMixture())
    row = fit.table("median").iloc[0]
    assert 2 <= row.lower <= 3 <= row.upper <= 4


def test_the_pictures_show_the_tables_numbers(fit):
    ax, row = fit.plot_profile("x").axes[0], fit.table("x").iloc[0]
    values, p_values = ax.lines[0].get_data()
    allowed = values[p_values > 0.048]
    np.testing.assert_allclose([allowed[0], allowed[-1]], row[ENDS].tolist(), atol=2e-3)
    ax = fit.plot_fit("x").axes[0]
    assert "pointwise 95% band" in [own.get_text() for own in ax.get_legend().get_texts()]
    new = {"x": X.min(), "noise": ROWS.noise.median(), "arm": ROWS.arm.mode()[0]}
    corners = ax.collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(corners[corners[:, 0] == X.min(), 1]), fit.predict(new)[ENDS].iloc[0], 1e-3
    )
    plt.close("all")


def test_the_page_and_the_notebooks_table_escape_names(tmp_path):
    fit = rui.fit(ROWS.rename(columns={"x": "<b>"}), rui.LinearRegression(formula="height ~ `<b>`"))
    fit.report(tmp_path / "fit.html")
    page, shown = (tmp_path / "fit.html").read_text("utf-8"), f"{fit.table().estimate['<b>']:.4g}"
    for text in (page, fit._repr_html_()):
        assert "&lt;b&gt;" in text and "<b>" not in text and shown in text
    assert page.count("<img") == 4


@pytest.mark.parametrize("seed", [1, 10, 13])
def test_an_effect_stays_narrow_beside_extra_zeros_that_run_off(seed):
    rows = question_coverage.simulate(-3, None, generator(seed, "questions", "irregular"))
    fit = rui.fit(rows, rui.ZeroInflatedRegression("y ~ x + w + site | z"), seed=seed)
    ours = fit.effects(["x"]).iloc[0]
    plain = smf.poisson("y ~ x + w + site", rows).fit(disp=0, cov_type="HC0").get_margeff()
    lower, upper = plain.summary_frame().loc["x"].iloc[-2:]
    assert fit.local_fits.inflate_Intercept.min() < -20
    assert ours.lower < (lower + upper) / 2 < ours.upper
    assert 1 < (ours.upper - ours.lower) / (upper - lower) < 1.6
