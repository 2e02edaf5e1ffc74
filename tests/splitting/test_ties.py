"""Continuous models on tied and rounded data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sbi_rui as rui
from sbi_rui.models.rounding import rounding_step
from tests.shapes import quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RATINGS = np.repeat([1, 2, 3, 4, 5], [5, 15, 60, 250, 70])
MINUTES = np.random.default_rng(0).normal(np.repeat([54, 80], [100, 170]), 6).round()


def names_ties(data, model, divergence):
    return any(
        "tied values" in text
        for text in rui.split_test(data, model, divergence=divergence).warnings
    )


def test_a_collapse_names_the_ties_and_a_remedy():
    (text,) = rui.split_test(RATINGS, rui.Normal(), divergence="l2").warnings
    assert "repeat 4" in text and "bound the scale below" in text
    rng = np.random.default_rng(0)
    assert names_ties(RATINGS, rui.Normal(sd=(0.05, 5)), "l2")
    assert names_ties((rng.normal(size=400), RATINGS), rui.LinearRegression(), "l2")
    assert names_ties(np.maximum(rng.normal(size=400), 0), rui.Normal(), "density_power")


def test_ties_that_do_no_harm_are_not_named():
    assert not names_ties(RATINGS, rui.Normal(), "kl")
    assert not names_ties(RATINGS, rui.Normal(sd=(0.5, 5)), "l2")
    assert not names_ties(RATINGS, rui.Poisson(), "l2")
    assert not names_ties(MINUTES, rui.Normal(), "l2")
    assert not names_ties(MINUTES, rui.NormalMixture(2), "l2")


@pytest.mark.long
@pytest.mark.parametrize("unit", [1, 1 / 60])
def test_rounding_floors_a_mixtures_sd_as_part_of_the_model(unit, tmp_path):
    test = rui.split_test(MINUTES * unit, rui.NormalMixture(3))
    first, region = test.pilot.copy(), quick(test)
    first[-1] = 0.99 * unit
    assert test.p_value(first) == 0 and region.project("sd_1").lower == pytest.approx(unit)
    region.save(tmp_path / "set.rui")
    assert rui.load(tmp_path / "set.rui").test.details == test.details


@pytest.mark.long
def test_the_summary_names_the_floor():
    region = quick(rui.split_test(MINUTES, rui.NormalMixture(2)))
    assert "rounded to steps" in region.summary()["test"]["note"] and "sd ≥" in str(region)


def test_bounds_or_a_pilot_of_the_users_replace_the_floor():
    narrow = [0.4, 0.6, 54, 80, 0.5, 6]
    for test in (
        rui.split_test(MINUTES, rui.NormalMixture(2, sd=(0, 20))),
        rui.split_test(MINUTES, rui.NormalMixture(2), pilot=lambda rows: narrow, crossfit=True),
        rui.SplitTest(rui.NormalMixture(2), MINUTES, narrow),
    ):
        assert np.isfinite(test.score(narrow)) and "note" not in test.details


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.floats(2, 300), st.integers(0, 99))
def test_the_step_is_found_at_any_scale_and_offset(step, offset, sd, seed):
    values = np.random.default_rng(seed).normal(0, sd, 300)
    rounded = (values.round() + offset) * step
    assert rounding_step(rounded) == pytest.approx(step, rel=1e-6)
    assert rounding_step(rounded.astype(np.float32).astype(float)) == pytest.approx(step, rel=1e-3)
    assert rounding_step(np.r_[values, values[:9]] * step) == 0


def test_the_floor_from_rounding_is_part_of_the_test():
    test = rui.split_test(MINUTES, rui.NormalMixture(2))
    assert test.p_value([*test.pilot[:-1], 0.99]) == 0 and "rounded" in test.details["note"]
