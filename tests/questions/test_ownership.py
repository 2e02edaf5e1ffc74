"""A fit owns its inputs, notices a changed function, and can be pickled."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import torch

import sbi_rui as rui

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

QUICK = {"budget": 200, "rounds": 2, "surrogate": "knn", "progress": False}


def sample():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "z": rng.uniform(1, 3, 120), "w": 2})
    data["g"] = pd.Categorical(rng.choice(list("ab"), 120))
    return data.assign(y=rng.poisson(np.exp(0.3 * data.x + 0.3 * data.z)), secret="not for you")


def answers(fit):
    drawn = fit.plot_fit("x", band=False).axes[0]
    return np.r_[fit.effects().estimate, drawn.lines[0].get_ydata(), drawn.get_ylim()]


def test_changing_the_frame_afterwards_changes_nothing():
    model, data = rui.PoissonRegression(formula="y ~ x + z + g"), sample()
    fit, wanted = rui.fit(data, model, counts="w"), answers(rui.fit(sample(), model, counts="w"))
    data.loc[:50, ["z", "y", "w"]] = 7
    data.loc[:, "g"] = "a"
    data.drop(index=range(9), columns="x", inplace=True)
    np.testing.assert_array_equal(answers(fit), wanted)
    assert b"not for you" not in pickle.dumps(fit)


def test_changing_arrays_afterwards_changes_nothing():
    x, y, counts = (
        sample()[["x", "z"]].to_numpy(copy=True),
        sample().y.to_numpy(float),
        np.ones(120),
    )
    fit = rui.fit((x, y), rui.PoissonRegression(), counts=counts)
    wanted = rui.fit((x.copy(), y.copy()), rui.PoissonRegression()).effects()
    mixture = rui.fit(y, rui.PoissonMixture())
    chances = mixture.posterior()
    x *= 3
    y[:60], counts[:60] = 0, 5
    pd.testing.assert_frame_equal(fit.effects(), wanted)
    pd.testing.assert_frame_equal(mixture.posterior(), chances)


def changeable(kind):
    """A model, data for it, and the setting that its function reads."""
    setting, normal = {"sd": 1.0}, torch.distributions.Normal
    data = sample()[["x"]].assign(z=1.0)
    if kind == "loss":
        return (
            rui.LossModel(lambda t, x: (x["x"] - t["a"] * setting["sd"]) ** 2, start={"a": 0}),
            data,
            setting,
        )
    if kind == "regression":
        model = rui.TorchRegression(
            lambda t, x: normal(t["a"] * x["z"], setting["sd"]), response="x", start={"a": 0}
        )
        return model, data, setting
    return (
        rui.TorchModel(lambda t: normal(t["a"], setting["sd"]), rui.Box(a=(-3, 3))),
        data.x,
        setting,
    )


@pytest.mark.parametrize("kind", ["loss", "regression", "model"])
def test_a_function_that_has_changed_is_refused_until_it_is_back(kind):
    model, data, setting = changeable(kind)
    fit, test = rui.fit(data, model), rui.split_test(data, model, crossfit=True)
    region, before = rui.build_set(test, **QUICK), rui.fit(data, model).table()
    setting["sd"] = 1.01
    for ask in (
        fit.table,
        lambda: fit.p_value("a"),
        lambda: fit.local_fits,
        lambda: fit.test.p_value(0.1),
        lambda: rui.confint(test),
        lambda: rui.build_set(test, **QUICK),
        lambda: region.contains(0.1),
        region.intervals,
        lambda: region.refine(100),
    ):
        with pytest.raises(rui.InputError, match="has changed since"):
            ask()
    assert np.isfinite(rui.fit(data, model).table().upper.item())  # a new fit is of the new one
    setting["sd"] = 1.0
    pd.testing.assert_frame_equal(fit.table(), before)


def test_a_score_that_has_changed_is_refused_and_a_random_one_is_not():
    centre, rng, space = [0.0], np.random.default_rng(0), rui.Box(a=(-3, 3))
    region = rui.build_set(rui.ScoreTest(lambda t: abs(t[:, 0] - centre[0]), space), **QUICK)
    centre[0] = 1.0
    with pytest.raises(rui.InputError, match="has changed since"):
        region.intervals()
    noisy = rui.ScoreTest(lambda t: abs(t[:, 0]).numpy() + 1e-4 * rng.random(len(t)), space)
    assert rui.build_set(noisy, **QUICK).intervals().upper.item() == pytest.approx(1.645, abs=0.01)


def test_a_quantity_that_has_changed_gets_its_new_answer():
    fit = rui.fit(sample().y, rui.Poisson())

    def scaled(theta):
        return factor * theta[:, 0]

    tables = []
    for factor in (1, 2):  # noqa: B007
        tables.append(fit.table(scaled))
    assert tables[1].upper.item() == pytest.approx(2 * tables[0].upper.item(), rel=1e-3)


@pytest.mark.parametrize("kind", ["formula", "regression"])
def test_a_fit_is_pickled_at_any_time(kind):
    model, data = rui.PoissonRegression(formula="y ~ scale(x) + C(g, Sum) + z"), sample()
    fit = rui.fit(*((data, model) if kind == "formula" else changeable(kind)[1::-1]))
    early = pickle.dumps(fit)
    text, predicted = str(fit), fit.predict(data[:2])
    for copy in map(pickle.loads, (early, pickle.dumps(fit))):
        assert str(copy) == text
        pd.testing.assert_frame_equal(copy.predict(data[:2]), predicted)


@pytest.mark.long_but("knn")
@pytest.mark.parametrize("surrogate", ["knn", "mlp", "gp"])
def test_a_set_is_pickled_at_any_time(surrogate):
    test = rui.split_test(sample().x, rui.Normal())
    region = rui.build_set(test, **QUICK | {"surrogate": surrogate})
    early, theta = pickle.dumps(region), test.space.sample(50)
    text, p_values = str(region), region.p_value(theta)
    for copy in map(pickle.loads, (early, pickle.dumps(region))):
        assert str(copy) == text
        np.testing.assert_allclose(copy.p_value(theta), p_values)


@pytest.mark.long
def test_a_worker_returns_a_used_fit_and_set():
    def work(counts):
        fit = rui.fit(counts, rui.Poisson())
        region = rui.build_set(fit.test, **QUICK)
        return fit, str(fit), region, str(region)

    [(fit, fits_text, region, sets_text)] = joblib.Parallel(2)([joblib.delayed(work)(sample().y)])
    assert (str(fit), str(region)) == (fits_text, sets_text)


def test_a_penalty_that_has_changed_is_noticed_though_it_is_0_at_the_fit():
    def lasso(theta, x):
        return (x["x"] - theta["b"]) ** 2 + penalty * theta["b"].abs()

    penalty = 50.0
    fit = rui.fit(sample(), rui.LossModel(lasso, start={"b": 0.5}))
    penalty = 0.0
    with pytest.raises(rui.InputError, match="has changed since"):
        fit.table()
