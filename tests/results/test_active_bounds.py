"""An end that a bound decides says so, whichever parameter has the bound."""

import warnings

import numpy as np
import pytest
import torch

import sbi_rui as rui
from tests.shapes import BOUNDARY, quick

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 1)) + 0.3 * RNG.normal(size=(300, 2))
Y = X.sum(axis=1) + RNG.normal(size=300)


def with_warnings(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(), " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(("top", "is_active"), [(0.1, True), (0.9, False)])
def test_a_slanted_set_that_another_parameters_bound_cuts(top, is_active):
    """Along a = b the ellipse reaches ±0.5. `idle` is in no score, so its bounds decide nothing."""

    def score(theta):
        a, b = theta[:, 0], theta[:, 1]
        return BOUNDARY - 1 + (a + b) ** 2 + 100 * (a - b) ** 2

    region = quick(rui.ScoreTest(score, rui.Box(a=(-1, 1), b=(-1, top), idle=(0, 1))))
    found, said = with_warnings(lambda: region.project("a"))
    assert found.upper == pytest.approx(0.196 if is_active else 0.5025, abs=0.002)
    assert found.active_bounds == (("upper", "b", top),) * is_active
    assert found.at_edge == is_active == ("b = 0.1 decides the upper end of a" in said)
    assert ("rests on a bound of b" in str(region)) == is_active


@pytest.mark.long_but("bounds0")
@pytest.mark.parametrize("bounds", [(1.0, 1.1), (-50, 50), (0, 1e6)])
def test_a_focused_interval_says_so_only_if_the_bound_moves_it(bounds):
    def interval(coef):
        test = rui.sharp_test((X, Y), rui.LinearRegression(coef=coef))
        return with_warnings(lambda: rui.confint(test, "coef_1", progress=False).iloc[0])

    (found, said), (free, _) = interval({"coef_2": bounds}), interval(None)
    has_moved = found.upper - found.lower < 0.9 * (free.upper - free.lower)
    assert has_moved == (bounds[1] < 2) == found.at_edge == ("coef_2 = " in said)


def test_the_limits_of_a_law_itself_are_not_the_users_bounds():
    def make(theta):
        return torch.distributions.Binomial(5, theta["p"] * theta["q"].sigmoid())

    model = rui.TorchModel(make, rui.Box(p=(0, 1), q=(-3, 3)))
    assert model.given_bounds["p"][0] == 0 and model.given_bounds["q"] == (-np.inf, np.inf)
    assert rui.PoissonMixture(2).given_bounds == {}
    assert rui.Normal(sd=(0, 5)).given_bounds.keys() == {"sd"}
