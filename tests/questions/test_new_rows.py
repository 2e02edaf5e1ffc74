"""New rows are coded exactly as the fitted rows were."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sbi_rui as rui
from sbi_rui.results.fit_result import responses_of

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(7)
N = 150
K, X = RNG.integers(0, 3, N), RNG.uniform(1, 9, N).round(1)
RATE = np.exp(0.1 * X + np.array([0, 0.8, 0.3])[K])
ROWS = pd.DataFrame({"x": X, "y": RNG.poisson(RATE) * (RNG.random(N) < 0.8), "n": 40})
ROWS = ROWS.assign(time=RATE * RNG.weibull(2, N), died=RNG.random(N) < 0.8)
WORDS = np.array(["low", "mid", "high"])
DAYS = pd.to_datetime(["2021-03-01", "2020-01-01", "2020-07-01"])
FACTORS = {
    "words": WORDS[K],
    "ordered": pd.Categorical(WORDS[K], WORDS, ordered=True),
    "whole categories": pd.Categorical(K + 1, [3, 1, 2]),
    "empty first level": pd.Categorical(K, [9, 0, 1, 2]),
    "whole numbers": 10 * K,
    "singles": np.float32(0.1) * (K + 1).astype(np.float32),
    "truths": K > 0,
    "dates": DAYS[K],
    "zoned dates": DAYS.tz_localize("Asia/Tokyo")[K],
    "months": DAYS.to_period("M")[K],
    "bins": pd.cut(K, 3),
}
TRANSFORMS = [
    "x",
    "scale(x)",
    "center(np.log(x))",
    "poly(x, 2)",
    "bs(x, df=4)",
    "cr(x, df=3, constraints='center')",
    "I(x - x.min())",
    "I(x / x.max())",
    "I((x - np.mean(x)) / x.std())",
    "I(x > x.median())",
    "I(x - x.iloc[0])",
    "C(np.digitize(x, np.quantile(x, [0.3, 0.7])))",
    "C(np.where(x > 4, 'far', 'near'))",
    "I(x >= 4.1)",
]
MODELS = {
    "linear": lambda terms: rui.LinearRegression(formula=f"y ~ {terms}"),
    "poisson": lambda terms: rui.PoissonRegression(formula=f"y ~ {terms}"),
    "trials": lambda terms: rui.LogisticRegression(formula=f"y ~ {terms}", trials="n"),
    "hurdle": lambda terms: rui.HurdleRegression(f"y ~ {terms} | C(g)"),
    "survival": lambda terms: rui.SurvivalRegression(f"time ~ {terms}", "died"),
}


def fitted_means(fit, data):
    """From the rows that were fitted, and so without the code for new ones."""
    model = fit.test.model
    rows, theta = model.read(data), torch.tensor(fit.test.estimate[None])
    return model.response_mean(theta, torch.tensor(rows))[0].numpy() / model.trials_of(rows)


def estimate_at(fit, new):
    [prediction] = responses_of(fit, None).predictions(fit.test.model.covariate_table(new))
    return prediction.values(fit.test.estimate[None])[0]


@pytest.mark.long
@settings(max_examples=45, deadline=None, derandomize=True)
@given(
    *map(st.sampled_from, (list(FACTORS), TRANSFORMS, list(MODELS), ["float64", "float32"])),
    st.integers(0, N - 1),
)
def test_any_one_fitted_row_alone_gets_its_fitted_mean(factor, transform, model, kind, row):
    data = ROWS.assign(g=FACTORS[factor], x=X.astype(kind))
    fit = rui.fit(data, MODELS[model](f"{transform} + C(g)"))
    level, means = data.g.iloc[row], fitted_means(fit, data)
    for new in (data.iloc[[row]], {"x": X[row], "g": level}, {"x": [X[row]], "g": [str(level)]}):
        assert estimate_at(fit, new) == pytest.approx(means[row], rel=1e-9)


@pytest.mark.parametrize("factor", ["words", "ordered", "whole categories", "months", "bins"])
@pytest.mark.parametrize("formula", [None, "y ~ g"])
def test_each_level_gets_its_own_mean(factor, formula):
    data = ROWS.assign(g=FACTORS[factor])
    fit = rui.fit(data if formula else (data[["g"]], data.y), rui.LinearRegression(formula=formula))
    means = data.groupby("g", observed=True).y.mean()
    np.testing.assert_allclose(fit.predict({"g": means.index.tolist()}).estimate, means)
    np.testing.assert_allclose(fit.effects().estimate, means.iloc[1:] - means.iloc[0])
    np.testing.assert_allclose(fit.plot_fit(band=False).axes[0].lines[0].get_ydata(), means)


def test_an_order_of_levels_and_truth_values_keep_their_meaning():
    data = ROWS.assign(g=FACTORS["ordered"], on=1 * (K == 1))
    fit = rui.fit(data, rui.LinearRegression(formula="y ~ I(g >= 'mid')"))
    assert estimate_at(fit, {"g": "high"}) == pytest.approx(data.y[K > 0].mean())
    for term in ("C(on)", "on"):
        fit = rui.fit(data, rui.LinearRegression(formula=f"y ~ {term}"))
        for one in (True, 1.0, pd.Categorical([1])):
            assert estimate_at(fit, {"on": one}) == pytest.approx(data.y[K == 1].mean())


def test_dates_keep_their_origin_and_their_zone():
    days = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(10 * X, "D")
    formula = "y ~ I((day - day.min()) / np.timedelta64(1, 'D')) + I(day.dt.hour > 11)"
    fit = rui.fit(
        data := ROWS.assign(day=days + pd.to_timedelta(8 * K, "h")), MODELS["linear"](formula[4:])
    )
    day, mean = data.day.iloc[3], fitted_means(fit, data)[3]
    for new in (day, day.tz_convert("UTC"), day.tz_localize(None), day.isoformat()):
        assert estimate_at(fit, {"day": new}) == pytest.approx(mean)


def test_a_curve_keeps_an_aggregate_too():
    fit = rui.fit(ROWS, rui.NonlinearRegression("y ~ a + b * x / x.max()", {"a": 0, "b": 1}))
    assert estimate_at(fit, {"x": 2}) == pytest.approx(np.polyval(np.polyfit(X, ROWS.y, 1), 2))


@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank())",
        "np.cumsum(x)",
        "I(x.groupby(g).transform('mean'))",
        "I(x.transform(lambda v: v.rank()))",
        "np.arange(len(x))",
        "I(g.astype('category').cat.codes)",
    ],
)
def test_a_term_that_reads_other_rows_is_fitted_but_predicts_nothing(term):
    fit = rui.fit(data := ROWS.assign(g=WORDS[K]), rui.LinearRegression(formula=f"y ~ {term}"))
    assert np.isfinite(fit.table().upper).all()
    for ask in (lambda: fit.predict(data[:5]), fit.effects, fit.plot_fit):
        with pytest.raises(rui.InputError, match="depends on the other rows"):
            ask()


@pytest.mark.parametrize(
    "shape", [lambda x: x / x.max(), lambda x: x - x.min(), lambda x: x.clamp(max=x.quantile(0.5))]
)
def test_a_function_that_reads_other_rows_is_refused_though_every_half_hides_it(shape):
    def law(theta, x):
        return torch.distributions.Normal(theta["b"] * shape(x["x"]), 1.0)

    with pytest.raises(rui.InputError, match="depends on the other rows"):
        rui.fit(ROWS.assign(x=K + 1), rui.TorchRegression(law, response="y", start={"b": 1}))


@pytest.mark.parametrize(
    ("new", "says"),
    [
        ({"x": "3", "g": "low"}, "'x' held numbers"),
        ({"x": pd.Timestamp("2020"), "g": "low"}, "'x' held numbers"),
        ({"x": 3, "g": 1}, "level 1 of 'g'"),
        ({"x": -3, "g": "low"}, "no value of np.log"),
    ],
)
def test_a_value_of_another_kind_is_refused(new, says):
    fit = rui.fit(ROWS.assign(g=WORDS[K]), rui.LinearRegression(formula="y ~ np.log(x) + g"))
    with pytest.raises(rui.InputError, match=says):
        fit.predict(new)


def test_a_matrix_with_a_further_column_is_refused():
    with pytest.raises(rui.InputError, match="3 columns, but the fit had 2"):
        rui.fit((np.c_[X, K], ROWS.y), rui.LinearRegression()).predict(np.ones((2, 3)))


def test_the_count_of_levels_is_judged_on_the_fitted_cases_alone():
    table = pd.DataFrame({"g": [f"s{k}" for k in range(30)] * 2, "y": RNG.normal(size=60)})
    fit = rui.fit(table[:45], rui.LinearRegression(formula="y ~ g"), counts=np.full(45, 3))
    assert len(responses_of(fit, None).predictions(table[:30])) == 30


def test_odd_names_and_levels_are_served_or_refused_by_name():
    data = pd.DataFrame({"self": X, "_m": WORDS[K], "y": 10 ** (X / 4)})
    fit = rui.fit(data.assign(y=data.y + 1e-3 * ROWS.y), MODELS["linear"]("exp10(self / 4) + _m"))
    assert fit.effects("self").estimate.item() == pytest.approx(
        data.y.mean() * np.log(10) / 4, 1e-3
    )
    texts = fit.plot_fit(band=False).axes[0].get_legend().get_texts()
    assert [text.get_text() for text in texts] == [f"_m: {word}" for word in sorted(WORDS)]
    with pytest.raises(rui.InputError, match="'__rest'"):
        rui.fit(data.replace({"mid": "__rest"}), MODELS["linear"]("_m"))


@pytest.mark.parametrize("seed", range(5))
def test_a_groups_value_is_not_taken_for_a_rows_own(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(400) // 4, "smoke": 1 * (rng.random(400) < 0.04)})
    model = rui.LinearRegression(formula="y ~ I(smoke.groupby(id).transform('max'))")
    with pytest.raises(rui.InputError, match="depends on the other rows"):
        rui.fit(data.assign(y=rng.normal(size=400)), model).predict(data[:1])


def test_a_function_may_return_a_tuple():
    def fitted(data, term):
        return rui.fit(data, rui.LinearRegression(formula=f"y ~ {term}"))

    data = ROWS.assign(g=WORDS[K], part=ROWS.x % 1, code=pd.factorize(WORDS[K])[0])
    parts = (fitted(data, term).predict(data[:2]) for term in ("I(np.divmod(x, 1)[1])", "part"))
    pd.testing.assert_frame_equal(*parts)
    codes = (fitted(data, term).table().estimate for term in ("I(g.factorize()[0])", "code"))
    np.testing.assert_allclose(*codes)


@pytest.mark.parametrize("picked", ["x[b]", "x.loc[b]", "x[~~b]", "x[b & b]"])
def test_a_column_of_truth_values_picks_rows(picked):
    data = ROWS.assign(b=K == 1)
    fit = rui.fit(data, rui.LinearRegression(formula=f"y ~ I(x / {picked}.mean())"))
    line = np.polyfit(data.x, data.y, 1)
    assert fit.test.estimate[1] == pytest.approx(line[0] * data.x[data.b].mean())
    assert estimate_at(fit, data[:1]) == pytest.approx(np.polyval(line, data.x[0]))
