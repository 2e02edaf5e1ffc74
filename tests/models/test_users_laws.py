"""Laws without a mean, losses without a minimum, and supports that move."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import sbi_rui as rui

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(5)
ROWS = pd.DataFrame({"x": RNG.uniform(1, 2, 150), "y": 1 + RNG.exponential(size=150)})
HAS_PARETO = pytest.mark.skipif(not hasattr(D, "GeneralizedPareto"), reason="an older torch")


@pytest.mark.parametrize(
    "law",
    [
        lambda size: D.Cauchy(size, 1.0),
        lambda size: D.StudentT(0.8, size, 1.0),
        lambda size: D.HalfCauchy(size.exp()),
        lambda size: D.TransformedDistribution(D.Cauchy(size, 0.5), D.ExpTransform()),
        lambda size: D.TransformedDistribution(D.StudentT(30, size, 1.5), D.ExpTransform()),
        lambda size: D.TransformedDistribution(D.HalfCauchy(size.exp()), D.AffineTransform(0.5, 1)),
    ],
)
def test_a_law_with_no_mean_predicts_nothing(law):
    model = rui.TorchRegression(lambda t, x: law(t["b"] * x["x"]), response="y", start={"b": 1})
    fit = rui.fit(ROWS, model)
    for ask in (lambda: fit.predict({"x": 1.5}), fit.effects):
        with pytest.raises(rui.InputError, match="has no mean"):
            ask()


class Later(D.Exponential):
    """It inherits a mean that is not its own."""

    support = D.constraints.greater_than_eq(1.0)

    def log_prob(self, value):
        return super().log_prob(value - 1)


def test_a_mean_that_torch_does_not_state_is_worked_out():
    def classes(theta, x):
        return D.Categorical(logits=(theta["b"] * x["x"])[..., None] * torch.arange(3))

    def shifted(theta, x):
        return D.TransformedDistribution(
            D.Exponential(theta["b"] + 0 * x["x"]), D.AffineTransform(1, 1)
        )

    data = ROWS.assign(y=RNG.binomial(2, 0.7, 150))
    fit = rui.fit(data, rui.TorchRegression(classes, response="y", start={"b": 0.1}))
    wanted = special.softmax(1.5 * fit.test.estimate * np.arange(3)) @ np.arange(3)
    assert fit.predict({"x": 1.5}).estimate.item() == pytest.approx(wanted)
    fit = rui.fit(
        ROWS,
        rui.TorchRegression(lambda t, x: Later(t["b"] + 0 * x["x"]), response="y", start={"b": 1}),
    )
    assert fit.predict({"x": 1.5}).estimate.item() == pytest.approx(ROWS.y.mean(), rel=1e-4)
    fit = rui.fit(ROWS, rui.TorchRegression(shifted, response="y", start={"b": 1}))
    assert fit.predict({"x": 1.5}).estimate.item() == pytest.approx(ROWS.y.mean(), rel=1e-4)


@pytest.mark.long
def test_a_model_of_one_variable_has_no_mean_or_an_open_one():
    fit = rui.fit(ROWS.y, rui.TorchModel(lambda t: D.Cauchy(t["a"], 1.0), rui.Box(a=(-5, 5))))
    with pytest.raises(rui.InputError, match="has no mean"):
        fit.table("mean")
    assert fit.table("median").upper.item() == pytest.approx(fit.table("a").upper.item(), 1e-3)
    y = stats.pareto(1.1).ppf((np.arange(60) + 0.5) / 60)
    fit = rui.fit(y, rui.TorchModel(lambda t: D.Pareto(1.0, t["a"]), rui.Box(a=(0.7, 5))))
    shape, mean = fit.table("a").iloc[0], fit.table("mean").iloc[0]
    assert shape.lower < 1 and mean.upper == np.inf
    assert mean.estimate == pytest.approx(shape.estimate / (shape.estimate - 1))


@pytest.mark.parametrize(
    "loss",
    [
        lambda r, t: -(r**2),
        lambda r, t: -r.abs(),
        lambda r, t: r,
        lambda r, t: torch.maximum(1.2 * r, 0.2 * r),
        lambda r, t: -(1 + r**2).log(),
        lambda r, t: -r.cosh(),
        lambda r, t: r**2 - t["b"],
    ],
)
def test_a_loss_with_no_minimum_is_refused_at_once(loss):
    model = rui.LossModel(lambda t, x: loss(x["y"] - t["a"], t), start={"a": 0, "b": 1})
    with pytest.raises(rui.InputError, match="no minimum"):
        rui.fit(ROWS, model)


def test_a_loss_that_only_levels_off_is_served():
    model = rui.LossModel(lambda t, x: (1 + (-t["a"] * x["x"]).exp()).log(), start={"a": 0})
    assert rui.fit(ROWS, model).test.estimate[0] > 5


def pareto(theta, _=None):
    return D.GeneralizedPareto(0 * theta["s"], theta["s"], theta["xi"])


@HAS_PARETO
@pytest.mark.parametrize("shape", [-0.08, 0, 0.3])
def test_a_generalised_pareto_gets_one_answer_either_way(shape):
    y, box = stats.genpareto.rvs(shape, size=200, random_state=1), rui.Box(s=(0.1, 9), xi=(-0.9, 2))
    ours = rui.fit(y, rui.TorchModel(pareto, box)).table()
    model = rui.TorchRegression(pareto, box, response="y", start={"s": 1, "xi": 0.1})
    theirs = rui.fit(pd.DataFrame({"y": y}), model).table()
    np.testing.assert_allclose(ours.estimate, stats.genpareto.fit(y, floc=0)[::-2], atol=1e-3)
    np.testing.assert_allclose(ours[["lower", "upper"]], theirs[["lower", "upper"]], atol=0.01)


@HAS_PARETO
def test_one_that_is_dense_at_its_moving_end_is_refused():
    y = stats.genpareto.rvs(-0.75, size=300, random_state=1)
    with pytest.raises(rui.InputError, match="support moves"):
        rui.fit(y, rui.TorchModel(pareto, rui.Box(s=(0.1, 9), xi=(-0.9, 2))))


def test_a_parameter_that_torch_derives_is_checked_too():
    model = rui.TorchModel(lambda t: D.Chi2(t["df"]), rui.Box(df=(0.5, 9)))
    logs = model.log_density(torch.tensor([[-1.0], [3.0]]).double(), torch.ones(1).double())
    assert logs[0].isnan() and logs[1].item() == pytest.approx(stats.chi2.logpdf(1, 3))


def test_a_survival_fit_counts_its_events_and_asks_what_a_word_means():
    data = ROWS.assign(vital=np.where(ROWS.x < 1.3, "Dead", "Living"), w=2)
    fit = rui.fit(data, rui.SurvivalRegression("y ~ 1", "vital == 'Dead'"), counts="w")
    events = 2 * (ROWS.x < 1.3).sum()
    assert f"{events} rows had the event, and {300 - events} were censored" in str(fit)
    with pytest.raises(rui.InputError, match=r"'Dead'.* event=.vital == "):
        rui.fit(data, rui.SurvivalRegression("y ~ 1", "vital"))


def test_a_transformed_laws_mean_is_that_of_its_closed_form():
    laws = D.LogNormal, lambda *at: D.TransformedDistribution(D.Normal(*at), D.ExpTransform())
    models = [
        rui.TorchRegression(
            lambda t, x, law=law: law(t["b"] * x["x"], 1.5), response="y", start={"b": 1}
        )
        for law in laws
    ]
    stated, summed = (rui.fit(ROWS, model).predict({"x": 1.5}) for model in models)
    pd.testing.assert_frame_equal(stated, summed, rtol=1e-4)


@HAS_PARETO
def test_a_mean_that_the_data_cannot_show_to_exist_is_refused():
    def law(theta, x):
        return D.GeneralizedPareto(0 * x["x"], (theta["b"] * x["x"]).exp(), theta["shape"])

    data = ROWS.assign(y=stats.genpareto.ppf((np.arange(150) + 0.5) / 150, 0.9))
    fit = rui.fit(data, rui.TorchRegression(law, response="y", start={"b": 0, "shape": 0.5}))
    assert fit.table().estimate["shape"] < 1 < fit.table().upper["shape"]
    with pytest.raises(rui.InputError, match="cannot rule out"):
        fit.predict({"x": 1.5})


def test_a_torch_law_in_a_loss_names_the_parameter_that_needs_a_bound():
    def loss(theta, x):
        return -D.Normal(theta["a"], theta["sd"]).log_prob(x["y"])

    with pytest.raises(rui.InputError, match=r"parameter scale.*Bound the parameters"):
        rui.fit(ROWS, rui.LossModel(loss, start={"a": 0, "sd": 1})).table()


def test_a_pilot_with_no_mean_keeps_the_wasserstein_scores_of_saved_sets():
    rows = 1 + np.random.default_rng(0).pareto(1.1, 100)
    model = rui.TorchModel(lambda t: D.HalfCauchy(t["s"]), rui.Box(s=(0.1, 5)))
    scores = rui.SplitTest(model, rows, 1.0, divergence="wasserstein").score([[0.5], [2.0]])
    np.testing.assert_allclose(scores, [-2.37933669, 7.6699885], 1e-5)  # as release 0.1 gave
