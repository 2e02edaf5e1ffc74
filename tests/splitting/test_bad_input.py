"""Bad input is named, and a broken model never counts as a rejection."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as D

import sbi_rui as rui
from tests.reference import NAMES, divergence_named

GOOD = [3, 1, 4, 1, 5, 9, 2, 6]
MIXTURE, SPACE = rui.GeometricMixture(2, start=1), rui.Box(a=(1, 9))
SIMULATOR = rui.Simulator(lambda theta, n, rng: rng.poisson(theta["a"], n), SPACE, draws=30)


@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "negative"), (2.5, "fractional"), (0, "start=1")],
)
def test_a_bad_count_is_named_with_its_row(value, cause):
    with pytest.raises(rui.InputError, match=f"row 5 .*{cause}"):
        rui.split_test([*GOOD[:5], value, *GOOD], MIXTURE)
    if value != 0:
        with pytest.raises(rui.InputError, match=f"row 2 .*{cause}.*frequency"):
            rui.split_test([1, 2, 3], MIXTURE, counts=[5, 5, value])


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        ([1, 2, 3], MIXTURE, {}, "Too few rows"),
        ([], MIXTURE, {}, "Too few rows"),
        ([1, 2], MIXTURE, {"counts": [0, 0]}, "Too few rows"),
        ([1, 2], MIXTURE, {"counts": [1, 2, 3]}, "counts has shape"),
        ([1, 2], MIXTURE, {"counts": [1e9, 1e9]}, "above the limit"),
        (["a", "b"], MIXTURE, {}, "real numbers"),
        (pd.Series([1, None, 2, 3], dtype="Int64"), MIXTURE, {}, "row 1 .*NaN"),
        (np.ones((9, 2)), MIXTURE, {}, "1 column"),
        (GOOD, rui.Poisson, {}, "must be an instance"),
        (GOOD, rui.Bernoulli(), {}, "row 0 .*0 or 1"),
        (GOOD, rui.LinearRegression(), {}, r"\(X, y\)"),
        ((GOOD, GOOD[1:]), rui.LinearRegression(), {}, "X has 8 rows"),
        (GOOD, MIXTURE, {"divergence": "helinger"}, "Did you mean 'hellinger'"),
        (GOOD, MIXTURE, {"threshold": "studentised"}, "Did you mean 'studentized'"),
        (GOOD, MIXTURE, {"test_fraction": 1}, "test_fraction"),
        (GOOD, MIXTURE, {"splits": 0}, "splits"),
        (GOOD, MIXTURE, {"seed": -1}, "seed"),
        (GOOD, MIXTURE, {"pilot": [1, 0, 1, 1]}, "must be a function"),
        (GOOD, MIXTURE, {"pilot": lambda x: [0.5, 0.6, 0.1, 0.2]}, "pilot .* outside the model"),
        (GOOD, rui.Poisson((1, 2)), {"pilot": lambda x: 3}, "pilot .* outside the model"),
        (GOOD, MIXTURE, {"divergence": "l2", "threshold": "split_lrt"}, "Use divergence 'kl'"),
        (GOOD, MIXTURE, {"threshold": "hoeffding"}, "needs bounded terms"),
        (GOOD, MIXTURE, {"divergence": "mmd", "crossfit": True}, "one bandwidth"),
        (GOOD, MIXTURE, {"divergence": rui.KL(support=(20, 30))}, "outside support"),
        (GOOD, SIMULATOR, {"divergence": "hellinger"}, "Use 'summaries' or 'mmd'"),
        (GOOD, SIMULATOR, {"divergence": "mmd", "threshold": "betting"}, "Use 'studentized'"),
        ((GOOD, GOOD), rui.LinearRegression(), {"divergence": "mmd"}, "Use 'kl' or"),
    ],
)
def test_refusals(data, model, options, message):
    with pytest.raises(rui.InputError, match=message):
        rui.split_test(data, model, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rui.Normal(sd=(-1, 2)), "sd must lie in"),
        (lambda: rui.Normal(mean=(2, 1)), "finite pair"),
        (lambda: rui.Normal(0, 1), "Every parameter is fixed"),
        (lambda: rui.GeometricMixture(0), "components"),
        (lambda: rui.GeometricMixture(start=2), "start"),
        (lambda: rui.MultivariateNormal(2, covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: rui.DensityPower(beta=0), "beta"),
        (lambda: rui.MMD(bandwidth=-1), "bandwidth"),
        (lambda: rui.Betting(alpha=1), "alpha"),
        (lambda: rui.TorchModel(lambda t: t["a"], SPACE), "torch.distributions"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(rui.InputError, match=message):
        make()


def test_bad_questions():
    test = rui.split_test(GOOD, rui.Normal())
    for alpha in (0, 1, 5, -0.1, np.nan, "0.05"):
        with pytest.raises(rui.InputError, match="alpha"):
            test.contains([0, 1], alpha=alpha)
    for theta, message in [
        ([1, 2, 3], "width must be 2"),
        ({"mean": 0, "sdd": 1}, "Did you mean 'sd'"),
        ({"mean": 0}, "lacks sd"),
        ([[0, 1], [np.nan, 1]], "row 1"),
    ]:
        with pytest.raises(rui.InputError, match=message):
            test.p_value(theta)


def broken(family, fault):
    """A model that works for a ≤ 8.99 only."""

    def make(theta):
        a, bad = theta["a"], theta["a"] > 8.99
        if fault == "raises" and bad.any():
            raise RuntimeError("no such thing")
        value = torch.where(bad, torch.nan if fault == "nan" else -a, a)
        return D.Poisson(value) if family == "counts" else D.Normal(4.0, value)

    return rui.TorchModel(make, SPACE)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fault", ["nan", "raises", "invalid"])
@pytest.mark.parametrize("family", ["counts", "continuous"])
def test_a_broken_model_is_reported_with_its_theta(family, fault, name):
    model, divergence = broken(family, fault), divergence_named(name)
    test = rui.SplitTest(model, GOOD, 4, divergence=divergence)
    assert test.contains(3.9)
    for ask in (test.contains, test.terms):
        with pytest.raises(rui.InputError, match=r"a=8\.995"):
            ask([[3], [8.995], [5]])
    with pytest.raises(rui.InputError, match=r"a=8\.995"):
        rui.SplitTest(model, GOOD, 8.995, divergence=divergence)


@pytest.mark.parametrize("options", [{}, {"crossfit": True}, {"splits": 3}])
@pytest.mark.parametrize("rule", ["studentized", "bentkus", "betting", "empirical_bentkus"])
def test_no_rule_or_combination_hides_nan(rule, options):
    model, divergence = broken("counts", "nan"), rui.KL(support=(0, 30))
    test = rui.split_test(
        GOOD, model, divergence=divergence, threshold=rule, pilot=lambda x: 4, **options
    )
    with pytest.raises(rui.InputError, match=r"NaN at θ = \(a=9\)"):
        test.contains([[3], [9]])


@pytest.mark.parametrize("fault", [lambda n: np.full(n, np.nan), lambda n: 1 / 0])
def test_a_broken_simulator_is_reported_with_its_theta(fault):
    def draw(theta, n, rng):
        return fault(n) if theta["a"] > 8 else rng.poisson(theta["a"], n)

    test = rui.SplitTest(rui.Simulator(draw, SPACE, 30), GOOD, 4, divergence="mmd")
    with pytest.raises(rui.InputError, match="a=9"):
        test.contains([[3], [9]])


@pytest.mark.parametrize(
    "score",
    [lambda t: torch.sqrt(8 - t[:, 0]), lambda t: [1 / int(a < 8) for a in t[:, 0]]],
)
def test_a_broken_score_is_reported_with_its_theta(score):
    test = rui.ScoreTest(score, SPACE)
    assert test.p_value(7) == pytest.approx(0.158655, abs=1e-6)
    with pytest.raises(rui.InputError, match="a=9"):
        test.contains([[3], [9], [4]])
