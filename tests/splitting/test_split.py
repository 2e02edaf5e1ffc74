"""Splitting, units, reproducibility, input forms and the ways of combining splits."""

import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import sbi_rui as rui
from sbi_rui.splitting.split import split_tests
from tests.reference import NAMES, Pair, geometrics

ROWS = np.random.default_rng(0).standard_t(5, 301)
COUNTS = np.random.default_rng(0).negative_binomial(16 / 14, 4 / 18, 301)
NEAR = np.array([[0, 1.1], [0.2, 1], [-0.3, 1.5], [1, 0.4]])


@pytest.mark.parametrize("name", ["kl", "l2"])
def test_p_values_match_scipy(name):
    test = rui.split_test(COUNTS, rui.GeometricMixture(2), divergence=name)
    theta = [0.4, 0.6, 0.15, 0.3]
    pilot = geometrics(test.pilot[:2], test.pilot[2:])
    terms = Pair(geometrics(theta[:2], theta[2:]), pilot).terms(name, test.test_rows)
    delta = 0.01 * (1 if name == "kl" else np.sum(pilot.pdf(np.arange(2000)) ** 2))
    score = np.sqrt(len(terms)) * terms.mean() / np.sqrt(terms.var() + delta**2)
    np.testing.assert_allclose(test.terms(theta), terms, atol=1e-10)
    assert test.p_value(theta) == pytest.approx(stats.norm.sf(score), abs=1e-10)


def test_delta_of_wasserstein_is_in_units_of_the_mean_absolute_deviation():
    def check(test, theta, unit):
        terms = test.terms(theta)
        score = len(terms) ** 0.5 * terms.mean() / np.sqrt(terms.var() + (0.01 * unit) ** 2)
        assert test.score(theta) == pytest.approx(score)

    spread = rui.SplitTest(rui.Normal(), ROWS, [0, 30], divergence="wasserstein")
    check(spread, [1, 20], 30 * np.sqrt(2 / np.pi))
    model, point = rui.GeometricMixture(3, start=1), [0.3, 0.6, 0.1, 1, 1, 1]
    flat = rui.SplitTest(
        model, [1, 1, 1], point, divergence="wasserstein", threshold=rui.Studentized(floor=False)
    )
    check(flat, [1, 0, 0, 0.999, 1, 1], 1)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("factor", "offset"), [(1000, 0), (1e-6, 0), (1, 1e6)])
def test_a_change_of_units_only_rescales_the_set(name, factor, offset):
    plain = rui.split_test(ROWS, rui.Normal(), divergence=name)
    moved = rui.split_test(ROWS * factor + offset, rui.Normal(), divergence=name)
    shift = np.array([offset, 0])
    np.testing.assert_allclose((moved.pilot - shift) / factor, plain.pilot, atol=2e-4)
    np.testing.assert_allclose(moved.score(NEAR * factor + shift), plain.score(NEAR), atol=5e-3)


@pytest.mark.parametrize("name", NAMES)
def test_the_seed_decides_everything_and_global_state_is_untouched(name):
    def state():
        legacy = np.random.get_state()
        return (
            random.getstate(),
            (legacy[1].tobytes(), legacy[2]),
            torch.get_rng_state().numpy().tobytes(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    def scores(seed):
        return rui.split_test(ROWS, rui.Normal(), divergence=name, seed=seed).score(NEAR).tolist()

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before, first = state(), scores(4)
        assert state() == before
    finally:
        torch.set_num_threads(threads)
    assert scores(4) == pytest.approx(first) != scores(5)


@pytest.mark.parametrize("name", NAMES)
def test_nothing_that_shapes_the_test_comes_from_the_test_rows(name):
    test = rui.split_test(ROWS, rui.Normal(), divergence=name)
    kept, *changed = test.test_rows
    other = np.where(np.isin(ROWS, changed), 50 * ROWS + 9, ROWS)
    other = rui.split_test(other, rui.Normal(), divergence=name)
    assert other.test_rows[0] == kept
    assert other.pilot == pytest.approx(test.pilot)
    assert other.divergence == test.divergence
    np.testing.assert_allclose(other.terms(NEAR)[:, 0], test.terms(NEAR)[:, 0], atol=1e-12)


def test_the_parts_are_disjoint_and_a_supplied_pilot_sees_only_its_own():
    seen = []
    test = rui.split_test(
        ROWS, rui.Normal(), test_fraction=0.8, pilot=lambda x: seen.append(x) or [0, 1]
    )
    assert len(test.test_rows) == 241
    assert sorted([*seen[0], *test.test_rows]) == sorted(ROWS)


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        pd.Series,
        pd.DataFrame,
        torch.tensor,
        lambda x: torch.tensor(x, dtype=torch.float32, requires_grad=True),
        lambda x: pd.Series(x, dtype="Int64", index=np.arange(len(x))[::-1]),
        lambda x: x.astype(np.uint8)[:, None],
    ],
)
def test_forms_of_data(form):
    expected = rui.split_test(COUNTS, rui.Poisson()).score(4.4)
    assert rui.split_test(form(COUNTS), rui.Poisson()).score(4.4) == pytest.approx(expected)


def test_forms_of_theta():
    test = rui.split_test(ROWS, rui.Normal())
    expected = test.p_value(NEAR)
    named = {"sd": NEAR[:, 1], "mean": NEAR[:, 0]}
    for batch in (NEAR.tolist(), torch.tensor(NEAR), named, pd.DataFrame(named), NEAR[::-1][::-1]):
        np.testing.assert_allclose(test.p_value(batch), expected)
    np.testing.assert_allclose(test.p_value(NEAR[::-1]), expected[::-1])
    for one in ([0, 1.1], {"sd": 1.1, "mean": 0}, pd.Series({"sd": 1.1, "mean": 0})):
        assert test.p_value(one) == pytest.approx(expected[0])
        assert isinstance(test.p_value(one), float)
    assert test.p_value(np.empty((0, 2))).shape == (0,)


def test_a_frame_names_the_coefficients():
    x = pd.DataFrame({"age": ROWS, "dose": COUNTS})
    test = rui.split_test((x, ROWS[::-1] + COUNTS), rui.LinearRegression())
    assert test.space.names == ("intercept", "age", "dose", "sd")


def test_given_bounds_define_the_model_but_default_windows_do_not():
    bounded = rui.SplitTest(rui.Normal(mean=(0.5, 1), sd=1), ROWS, 0.5)
    assert bounded.p_value(0.1) == 0
    free = rui.SplitTest(rui.Normal(sd=1), ROWS, 1000.0)
    assert not free.space.contains(-500.0)
    assert free.contains(-500.0)


@pytest.mark.parametrize("name", NAMES)
def test_a_table_gives_what_its_rows_give(name):
    values, counts = np.unique(COUNTS, return_counts=True)
    table = rui.SplitTest(rui.Poisson(), [*values, 99], 4, counts=[*counts, 0], divergence=name)
    rows = rui.SplitTest(rui.Poisson(), COUNTS, 4, divergence=name)
    assert table.score(3.3) == pytest.approx(rows.score(3.3))


def test_a_table_of_500_million_is_split_by_individuals():
    values = np.arange(90)
    counts = np.round(5e8 * stats.nbinom.pmf(values, 16 / 14, 4 / 18))
    test = rui.split_test(values, rui.GeometricMixture(2), divergence="l2", counts=counts)
    assert test.test_counts.sum() == round(counts.sum() / 2)
    np.testing.assert_allclose(test.test_counts[:20], counts[:20] / 2, rtol=5e-3)
    assert test.contains([0.3, 0.7, 0.18908, 0.18908])
    assert not test.contains([0.3, 0.7, 0.1895, 0.1895])
    with pytest.raises(rui.InputError, match="works on tallies"):
        rui.split_test(values, rui.Poisson(), divergence="l2", threshold="betting", counts=counts)


def test_crossfit_pools_the_folds():
    test = rui.split_test(
        ROWS,
        rui.Normal(),
        threshold=rui.Studentized(ceiling=None),
        crossfit=True,
        test_fraction=0.3,
    )
    assert sorted(np.concatenate([fold.test_rows for fold in test.parts])) == sorted(ROWS)
    a, b = (fold.terms(NEAR) for fold in test.parts)
    spread = np.sqrt((a.var(axis=1) + b.var(axis=1)) / 2 + 1e-4)
    np.testing.assert_allclose(test.score(NEAR), 301**0.5 * np.c_[a, b].mean(axis=1) / spread)
    assert "one and the same distribution" in test.guarantee


@pytest.mark.parametrize("rule", ["split_lrt", "betting", "empirical_bernstein", "hoeffding"])
def test_crossfit_averages_e_values_and_doubles_other_p_values(rule):
    test = rui.split_test(COUNTS > 1, rui.Bernoulli(), threshold=rule, crossfit=True)
    a, b = (fold.p_value(0.1) for fold in test.parts)
    assert max(a, b) < 0.4
    expected = 2 * min(a, b) if rule == "hoeffding" else 2 / (1 / a + 1 / b)
    assert test.p_value(0.1) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("splits", "k"), [(2, 2), (4, 3), (5, 3)])
def test_majority_vote(splits, k):
    test = rui.split_test(ROWS, rui.Normal(), splits=splits)
    each = np.sort([part.p_value(NEAR) for part in test.parts], axis=0)
    assert len({tuple(part.pilot) for part in test.parts}) == splits
    np.testing.assert_allclose(test.p_value(NEAR), np.minimum(1, splits / k * each[k - 1]))


def test_guarantees_say_what_is_lost():
    single = rui.split_test(COUNTS, rui.Poisson(), divergence="total_variation")
    assert "ν = 3" in single.guarantee
    assert "no coverage promise" in single.guarantee
    voted = rui.split_test(COUNTS, rui.Poisson(), divergence="total_variation", splits=3)
    assert "no guarantee" in voted.guarantee
    assert "no guarantee" in voted.warnings[0]
    assert "only if the model is right" in (
        rui.split_test(COUNTS, rui.Poisson(), threshold="split_lrt").guarantee
    )


def test_fitting_together_gives_what_fitting_apart_gives():
    model, data = rui.GeometricMixture(2), [COUNTS, COUNTS[:90] ** 2]
    for seed, test in enumerate(split_tests(data, model, [0, 1], divergence="l2")):
        alone = rui.split_test(data[seed], model, divergence="l2", seed=seed)
        assert alone.score(test.pilot) == pytest.approx(0, abs=0.01)


def simulator(draws):
    def draw(theta, n, rng):
        return theta["mean"] + rng.standard_normal(n)

    return rui.Simulator(draw, rui.Box(mean=(-3, 3)), draws=draws)


def test_simulator_holds_its_level_when_its_own_noise_dominates():
    """The pilot is the candidate's mirror image about the truth, so that E T = 0."""
    rng, model, scores = np.random.default_rng(0), simulator(60), []
    for seed in range(300):
        test = rui.SplitTest(model, rng.normal(size=600), 0.3, divergence=rui.MMD(1.0), seed=seed)
        scores.append(test.score(-0.3))
    assert np.mean(np.array(scores) > 1.645) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 300)
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_simulator_covers_with_a_fitted_pilot_and_has_power():
    data = np.random.default_rng(1).normal(size=(40, 300))
    tests = split_tests(list(data), simulator(40), range(40), divergence="mmd")
    assert sum(test.contains(0.0) for test in tests) >= 37
    assert sum(test.contains(1.5) for test in tests) <= 4
    assert all(test.score(test.pilot) == 0 for test in tests)
