"""Fits that need the wider cut, have rivals, or come in groups, against plain computations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import sbi_rui as rui
from sbi_rui.profile.cuts import Cut
from tests.reference import real_data

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=200)
ENDS = ["lower", "upper"]


def chi(directions, alpha=0.05):
    return stats.chi2.isf(0.8 * alpha, directions) ** 0.5


def over_the_sandwich(table):
    return (table.upper - table.lower) / (table.usual_upper - table.usual_lower)


def test_the_cuts_are_the_manuals():
    cuts = [Cut(directions=k).at(0.05) for k in (0, 2, 4, 6, 11)]
    assert cuts == pytest.approx([2.05, 2.54, 3.17, 3.63, 4.52], abs=0.005)
    assert Cut(directions=4, fits=200).at(0.05) == pytest.approx(stats.norm.isf(0.02 / 200))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.builds(
        Cut,
        st.floats(2, 500),
        st.floats(0, 2),
        st.integers(0, 30),
        st.integers(1, 50),
        st.floats(0, 3),
        st.integers(0, 40),
    ),
    st.floats(1e-5, 0.9),
)
def test_the_p_value_inverts_the_cut(cut, alpha):
    assert cut.p_value(cut.at(alpha)) == pytest.approx(alpha, rel=1e-6)


def two_normals(rows, theta):
    densities = stats.norm.pdf(rows[:, None], theta[1:3], theta[3:])
    return -np.log(densities @ [theta[0], 1 - theta[0]])


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_a_widened_end_is_where_the_best_held_fit_meets_the_wider_cut(alpha):
    """The overall mean is a function of the law, so k is 2."""
    fit = rui.fit(NOISE, rui.NormalMixture(2, mean=(-3, 3), sd=(0.5, 2)), alpha=alpha)
    row, rng = fit.table("mean").iloc[0], np.random.default_rng(1)
    assert row.basis == "widened"
    assert [fit.p_value("mean", end) for end in row[ENDS]] == pytest.approx([alpha] * 2, rel=0.02)

    def held(free):
        weight, low = free[:2]
        high = (row.upper - weight * low) / (1 - weight)
        return two_normals(NOISE, np.r_[weight, low, high, free[2:]]).sum()

    bounds = np.array([(0.001, 0.999), (-3, 3), (0.5, 2), (0.5, 2)])
    starts = rng.uniform([0, -1, 0.5, 0.5], [0.5, 2, 1.5, 1.5], (8, 4))
    least = min(optimize.minimize(held, start, bounds=bounds).fun for start in starts)
    ratio = (2 * (least - fit.local_fits.loss[0])) ** 0.5  # which z never exceeds
    assert 0.995 * chi(2, alpha) < ratio < 1.15 * chi(2, alpha)


def test_a_short_vectors_length_holds_zero_and_its_coordinates_stay_plain():
    rows = np.random.default_rng(0).normal(0.08, size=(200, 3))
    fit = rui.fit(rows, rui.MultivariateNormal(3))
    table = fit.table({"length": lambda theta: theta.norm(dim=1), "first": "mean_1"})
    assert table.basis.tolist() == ["widened", "profile"]
    assert table.lower.length == pytest.approx(0, abs=0.01)
    reach = (table.upper.length - table.estimate.length) * 200**0.5
    assert 0.95 * chi(3) < reach < 1.25 * chi(4)


def shifted(theta):
    return torch.distributions.Normal(theta["m"] + (theta["m"] > 0), 1.0)


@pytest.mark.parametrize(
    ("rows", "model", "why"),
    [
        (NOISE, rui.NormalMixture(2, sd=(0.5, 2)), "fewer components"),
        (
            np.r_[NOISE, 0.02 - NOISE] * np.tile([1, 6], 200),
            rui.NormalMixture(2, sd=(0.3, 9)),
            "swap",
        ),
        (NOISE - NOISE.mean() - 0.1, rui.TorchModel(shifted, rui.Box(m=(-2, 2))), "loss jumps"),
    ],
    ids=["one component", "equal means", "jump"],
)
def test_the_printed_fit_says_why_it_is_widened(rows, model, why):
    text = " ".join(str(rui.fit(rows, model)).split())
    assert "widened, since" in text and why in text


def test_a_step_is_tried_at_every_place():
    x = np.sort(np.random.default_rng(2).random(80))
    y = 1.5 * (x > 0.4) + NOISE[:80]
    model = rui.NonlinearRegression("y ~ a + b * (x > place)", {"a": 0, "b": 1, "place": 0.9})
    fit = rui.fit(pd.DataFrame({"x": x, "y": y}), model)
    squares = np.array([k * y[:k].var() + (80 - k) * y[k:].var() for k in range(1, 80)])
    ratios, best = np.sqrt(80 * np.log(squares / squares.min())), squares.argmin()
    row = fit.table("place").iloc[0]
    assert x[best] <= row.estimate <= x[best + 1]
    kept, far = (np.flatnonzero(ratios < cut) for cut in (chi(11), 1.4 * chi(11)))
    assert x[far[0]] <= row.lower + 1e-6 and row.lower <= x[kept[0]] + 1e-6
    assert x[kept[-1] + 1] <= row.upper + 1e-6 and row.upper <= x[far[-1] + 1] + 1e-6


def test_rivals_that_tie_are_both_in_the_interval_and_are_described():
    rows = np.repeat([-7.0, 0, 7], 100) + np.tile(stats.norm.ppf(np.arange(0.5, 100) / 100), 3)
    fit = rui.fit(rows, rui.NormalMixture(2, sd=(0.5, 9)))
    row = fit.table("sorted_weight_1").iloc[0]
    assert 0.15 < row.lower < 0.3 and 0.999 - row.lower < row.upper < 0.85
    assert "2 local fits that the data cannot choose between" in " ".join(str(fit).split())


def test_components_are_counted():
    two = NOISE + 4 * (np.arange(200) < 80)
    found = rui.fit(two, rui.NormalMixture(3, sd=(0.3, 9))).count_components()
    assert found.lower == 2 and found.p_values[1] < 0.001 and found.p_values[2] > 0.2
    assert rui.fit(NOISE, rui.NormalMixture(2, sd=(0.3, 9))).count_components().lower == 1
    with pytest.raises(rui.InputError, match="mixture of 2 or more"):
        rui.fit(NOISE, rui.Normal()).count_components()


def test_no_seed_moves_an_end():
    waits = real_data("faithful").waiting[:60]
    first, second = (
        rui.fit(waits, rui.NormalMixture(2), seed=k).table("sorted_sd_1") for k in (0, 7)
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_change_within_pairs_is_about_the_paired_t_interval():
    rng = np.random.default_rng(0)
    y = 10 * rng.normal(size=(300, 1)) + [0, 0.5] + rng.normal(size=(300, 2))
    rows = pd.DataFrame({"y": y.ravel(), "after": [0, 1] * 300, "id": np.arange(600) // 2})
    row = (
        rui.fit(rows, rui.LinearRegression(formula="y ~ after"), groups="id").table("after").iloc[0]
    )
    paired = stats.ttest_rel(y[:, 1], y[:, 0]).confidence_interval()
    assert row.lower < paired.low and paired.high < row.upper
    assert row.upper - row.lower < 1.2 * (paired.high - paired.low)


def test_one_treated_group_gets_at_least_the_interval_of_the_groups_means():
    rng, group = np.random.default_rng(0), np.arange(400) // 10
    rows = pd.DataFrame({"id": group, "x": 1 * (group == 0)})
    rows["y"] = rng.normal(size=40)[group] + rng.normal(size=400)
    row = rui.fit(rows, rui.LinearRegression(formula="y ~ x"), groups="id").table("x").iloc[0]
    low, high = smf.ols("y ~ x", rows.groupby("id").mean()).fit().conf_int().loc["x"]
    assert row.lower < low and high < row.upper and row.upper - row.lower < 3 * (high - low)


def test_a_robust_divergence_is_advised_only_where_it_moves_the_estimate():
    def advice(y):
        rows = pd.DataFrame({"x": np.linspace(0, 1, 25), "y": y})
        return "density_power" in str(rui.fit(rows, rui.LinearRegression(formula="y ~ x")).warnings)

    clean = [advice(np.random.default_rng(seed).normal(size=25)) for seed in range(10)]
    assert sum(clean) <= 1 and advice(np.r_[NOISE[:24], 40])
