"""The sharp tests on binned rows, which a mixture's surrogate reads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sbi_rui as rui
from sbi_rui.models import Sample
from sbi_rui.sharp.binning import accurate_bins, gauss_rule
from tests.paths import GUARDS

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def two_kinds(count):
    rng = np.random.default_rng(0)
    return np.where(rng.random(count) < 0.3, rng.normal(0, 1, count), rng.gamma(25, 0.25, count))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 400), st.sampled_from([4, 32, 256]), st.booleans())
def test_the_points_have_the_first_three_moments_of_the_rows(seed, count, bins, is_tied):
    rows = np.random.default_rng(seed).lognormal(0, 1.5, count).round(0 if is_tied else 12)
    points, shares = gauss_rule(Sample.tally(rows), bins)
    assert len(points) <= 2 * bins and (shares > 0).all()
    assert rows.min() - 1e-6 <= points.min() and points.max() <= rows.max() + 1e-6
    for power in range(4):
        assert shares @ points**power == pytest.approx(np.mean(rows**power), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("count", [3000, 12_000])
@pytest.mark.parametrize("divergence", ["kl", "l2"])
def test_a_few_bins_give_the_p_value_of_all_the_rows(count, divergence):
    test = rui.sharp_test(two_kinds(count), rui.NormalMixture(2), divergence=divergence)
    theta, hints = test.around_fit(400, np.random.default_rng(1)), test.learning_hints
    arrays = hints.interpolation(theta[:200], 0.5)
    assert len(arrays["points"]) <= 128
    exact = test.p_value(theta[200:])
    read = hints.interpolant(arrays)(theta[200:])[:, -1] * count**0.5
    binned, decided = np.exp((1 - read**2) / 2) / 0.9, (exact > 0.01) & (exact < 0.9)
    assert decided.sum() > 30
    np.testing.assert_allclose(binned[decided], exact[decided], rtol=0.1)


def test_the_most_bins_that_save_enough_are_tried_before_giving_up():
    sample, theta = Sample.tally(np.linspace(0, 1, 4000)), np.ones((200, 1))

    def tests_on(points, shares):
        return lambda theta: theta * (shares @ points**4)

    points, shares = gauss_rule(sample, 32)
    error = abs(shares @ points**4 - np.mean(sample.rows**4))
    depth = 25 * error  # so that 32 bins err by twice what is allowed
    points = accurate_bins(tests_on, sample, 450, theta, depth)["points"]
    assert len(points) > 64 and 8 * (len(points) + 450) <= 4000 + 450
    assert accurate_bins(tests_on, sample, 490, theta, depth) is None


def test_no_bins_are_kept_where_components_are_narrower_than_they():
    test = rui.sharp_test(rows := two_kinds(3000), rui.NormalMixture(2, sd=(0.001, 5)))
    theta = np.tile([0.995, 0.005, rows.mean(), 0, rows.std(), 0.002], (200, 1))
    theta[:, 3] = rows[:200]
    assert test.learning_hints.interpolation(np.tile(test.estimate, (200, 1)), 0.5)
    assert test.learning_hints.interpolation(theta, 0.5) is None


@pytest.mark.parametrize(("name", "is_asked"), [("v3_binned", False), ("v2_sharp", True)])
def test_the_exact_test_answers_for_members_only_without_bins(name, is_asked, monkeypatch):
    region, asked = rui.load(GUARDS / f"{name}.rui"), []
    theta = region.test.around_fit(300, np.random.default_rng(1))
    members = theta[region.test.contains(theta)]
    assert region.contains(members).all()
    held = members[region.surrogate_score(members) < stats.norm.isf(0.05)]
    verdict = type(region.test).verdict
    monkeypatch.setattr(type(region.test), "verdict", lambda *a: asked.extend(a[1]) or verdict(*a))
    assert len(held) > 30 and region.contains(held).all()
    assert len(asked) == len(held) * is_asked


@pytest.mark.long
@pytest.mark.parametrize("quantity", [None, "mean"])
def test_the_surrogate_alone_learns_the_set(quantity):
    test = rui.sharp_test(two_kinds(4000), rui.NormalMixture(2))
    test = rui.focus(test, quantity) if quantity else test
    region = rui.build_set(test, budget=4000, progress=False)
    theta = test.around_fit(3000, np.random.default_rng(1))
    exact, held = test.contains(theta), region.surrogate_score(theta) <= stats.norm.isf(0.05)
    assert 300 < exact.sum() < 2700 and held[exact].mean() > 0.99 and exact[held].mean() > 0.9
