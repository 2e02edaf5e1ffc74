"""The batched solver, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import sbi_rui as rui
from sbi_rui.search.optimize.qp import elastic_steps
from tests.shapes import quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 9))
def test_an_elastic_step_closes_the_gap_to_scipys_dual(seed, size, count):
    rng = np.random.default_rng(seed)
    root, normals = rng.normal(size=(size, size)), rng.normal(size=(count, size))
    curvature, price = root @ root.T + 0.1 * np.eye(size), 10 ** rng.uniform(-1, 2, count)
    slope, room = rng.normal(size=size), rng.normal(size=count)
    (step,), _ = elastic_steps(curvature[None], slope[None], room[None], normals[None], price)
    ours = slope @ step + step @ curvature @ step / 2 + price @ (-room - normals @ step).clip(0)

    def negative_dual(force):
        pull = np.linalg.solve(curvature, normals.T @ force - slope)
        return pull @ curvature @ pull / 2 + force @ room, normals @ pull + room

    given = {"jac": True, "bounds": [(0, most) for most in price], "tol": 1e-14}
    dual = max(  # each is a lower bound, and either may stall
        -optimize.minimize(negative_dual, 0 * price, method=method, **given).fun
        for method in ("L-BFGS-B", "SLSQP")
    )
    assert ours == pytest.approx(dual, rel=1e-5, abs=1e-5)


@pytest.mark.long_but("2")
@pytest.mark.parametrize("seed", range(3))
def test_the_farthest_of_many_corners_is_found(seed):
    """Eight ellipsoids share a centre, so the extreme along any direction has a closed form."""
    rng = np.random.default_rng(seed)
    roots = 0.04 * rng.normal(size=(8, 4, 4)) + 0.05 * np.eye(4)
    inverses, direction = torch.tensor(np.linalg.inv(roots)), rng.normal(size=4)

    def score(theta):
        return 1.6448536269514722 * (theta @ inverses.mT).square().sum(dim=2).amin(dim=0)

    space = rui.Box(**dict.fromkeys("abcd", (-1, 1)))
    region = quick(rui.ScoreTest(score, space, hint=np.zeros(4)), audit_budget=60_000)
    found = region.project(lambda theta: theta @ torch.tensor(direction))
    reach = np.linalg.norm(direction @ roots, axis=1).max()
    assert [found.lower, found.upper] == pytest.approx([-reach, reach], rel=5e-3)
