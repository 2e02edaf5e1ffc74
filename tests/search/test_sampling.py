import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sbi_rui.builder.calibration import Calibration
from sbi_rui.search.optimize.feasibility import first_members
from sbi_rui.search.sampling.chains import (
    in_cube,
)
from sbi_rui.search.sampling.subset_simulation import descend, design_effect
from tests.shapes import ball_volume


def distance_from(centre):
    return lambda unit: np.linalg.norm(unit - centre, axis=1)


@pytest.mark.parametrize(("dim", "radius"), [(1, 1e-4), (5, 0.05), (20, 0.05)])
def test_a_descent_ends_uniform_in_a_ball_and_measures_it(dim, radius):
    rng = np.random.default_rng(dim)
    found = descend(distance_from(0.3), rng.random((1024, dim)), radius, rng, steps=16)
    assert found.reached
    assert abs(found.log_share - np.log(ball_volume(radius, dim))) < 4 * found.relative_error
    found.chains.walk(distance_from(0.3), radius, 60, rng)
    assert stats.kstest((found.chains.value / radius) ** dim, "uniform").pvalue > 1e-3


def test_chains_stay_uniform_in_a_corner_of_the_cube():
    rng = np.random.default_rng(0)
    start = 0.1 * rng.dirichlet(np.ones(5), 2000)[:, :4]
    chains = in_cube(start, lambda unit: unit.sum(axis=1))
    assert chains.walk(lambda unit: unit.sum(axis=1), 0.1, 200, rng) == 1
    assert stats.kstest(chains.points[:, 2] / 0.1, stats.beta(1, 4).cdf).pvalue > 1e-3


@pytest.mark.parametrize("score_of", [lambda u: np.full(len(u), 3.0), lambda u: 3 + u.sum(axis=1)])
def test_a_descent_that_cannot_arrive_stops_and_says_so(score_of):
    rng = np.random.default_rng(0)
    assert not descend(score_of, rng.random((64, 3)), 1.0, rng, steps=4).reached


def test_the_design_effect_counts_copies():
    rng = np.random.default_rng(0)
    assert design_effect(rng.normal(size=(1600, 200))) == pytest.approx(1, abs=0.1)
    assert design_effect(rng.normal(size=(160, 200)).repeat(10, axis=0)) == pytest.approx(10, abs=1)


def test_a_feasibility_search_finds_a_speck_within_its_allowance():
    calls = []

    def score_of(unit):
        calls.append(len(unit))
        return distance_from(0.7)(unit)

    found = first_members(score_of, np.full((1, 6), 0.2), 0.01, evaluations=600)
    assert len(found) == 1 and distance_from(0.7)(found)[0] <= 0.01
    calls.clear()
    assert not len(first_members(score_of, np.full((1, 6), 0.2), 0.01, evaluations=20))
    assert sum(calls) <= 20


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(-1, 1), st.floats(0, 1), st.integers(0, 1000))
def test_calibration_is_increasing_and_keeps_members_whatever_the_bias(bias, noise, seed):
    rng = np.random.default_rng(seed)
    exact = rng.normal(1.6, 1.5, 6000)
    predicted = exact + bias + noise * rng.standard_t(3, 6000)
    calibrated = Calibration.fit(predicted[:3000], exact[:3000], 1.6, 0.7)
    assert (np.diff(calibrated(np.linspace(-50, 50, 500))) >= 0).all()
    for level in (1.6, 2.3):
        members = predicted[3000:][exact[3000:] <= level]
        assert (calibrated(members) <= level).mean() > 0.985
