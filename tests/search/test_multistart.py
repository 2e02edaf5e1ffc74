"""The loop that finds ends, on sets whose ends have closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import sbi_rui as rui
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.multistart import find_ends
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Objective
from sbi_rui.spaces import Cell, Space
from tests.shapes import cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def least(score, space, function, effort=1.0):
    """Over {score ≤ 1}, from its members among uniform draws. Also gives the tests that ran."""
    test, rng = rui.ScoreTest(score, space), np.random.default_rng(0)
    theta = space.sample(4000)
    context = Context(test, 1.0, theta[test.scores(theta) <= 1], Options(50_000, effort=effort), 0)
    (end,) = find_ends([(Search(context, rng), Objective(function))])
    return end, context.exact.spent


def ball(theta):
    return (theta - 0.5).norm(dim=1) / 0.3


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_an_ellipsoids_end_is_its_support_function(seed):
    rng = np.random.default_rng(seed)
    root, way = 0.25 * np.eye(3) + 0.03 * rng.uniform(-1, 1, (3, 3)), rng.normal(size=3)
    inverse = torch.tensor(np.linalg.inv(root))
    end, spent = least(lambda t: ((t - 0.5) @ inverse.T).norm(dim=1), cube(3), lambda t: t @ way)
    assert end.value == pytest.approx(0.5 * way.sum() - np.linalg.norm(way @ root), abs=1e-5)
    assert end.status == "settled" and 0 < end.tests < spent


def test_a_minimum_inside_the_set_is_settled_too():
    end, _ = least(ball, cube(3), lambda theta: np.square(theta - 0.55).sum(axis=1) - 2)
    assert end.value == pytest.approx(-2, abs=1e-5) and end.status == "settled"


def test_chains_find_the_end_of_a_score_without_gradients():
    end, _ = least(lambda t: 2.0 * (ball(t) > 1), cube(3), lambda theta: theta.sum(axis=1))
    assert end.value == pytest.approx(1.5 - 0.3 * 3**0.5, abs=2e-3) and end.status == "settled"


@pytest.mark.parametrize(("tip", "status"), [(250.0, "settled"), (np.inf, "at_limit")])
def test_an_end_is_followed_out_of_the_window(tip, status):
    """A cone along the first axis, which closes at its `tip`."""
    space = Space("xy", [Cell(np.zeros(2), np.ones(2), np.zeros(2), np.array([np.inf, 1]))])
    end, _ = least(lambda t: t[:, 0] / tip + 16 * (t[:, 1] - 0.5) ** 2, space, lambda t: -t[:, 0])
    assert end.value == pytest.approx(-tip, rel=1e-4) and end.status == status


def test_effort_scales_the_tests_and_not_the_answer():
    (low, _), (high, _) = (least(ball, cube(3), lambda t: t[:, 0], own) for own in (0.25, 2))
    assert low.value == pytest.approx(high.value, abs=1e-5) and high.tests > 3 * low.tests


def test_each_end_of_a_projection_has_a_status_and_a_count():
    test = rui.split_test(np.random.default_rng(0).poisson(4, 300), rui.NegativeBinomial())
    found = quick(test).project("size")
    assert found.status == ("settled", "at_limit") and found.upper == np.inf and found.tests[0] > 0
