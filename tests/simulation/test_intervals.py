"""A simulator's answers, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui.results.fit_result import fitted_of
from tests.simulation.toys import ROWS, draw, ends, mean_of_waves, normal, shift, shifted

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


@pytest.fixture(scope="module")
def fit():
    return rui.fit(ROWS, normal(simulations=30_000), progress=False)


def test_with_many_simulations_a_mean_gets_students_interval():
    fit = rui.fit(ROWS, shift(shifted, simulations=200_000), progress=False)
    exact = stats.ttest_1samp(ROWS, 0).confidence_interval()
    assert ends(fit)[0] == pytest.approx(exact, abs=0.05 * np.ptp(exact))
    assert np.isnan(fit.misfit)  # the one summary is matched


def test_few_simulations_widen_it_by_their_own_error():
    many = np.random.default_rng(1).normal(0.5, 1.2, 5000)
    fit = rui.fit(many, shift(shifted, simulations=1000), progress=False)
    lower, upper = ends(fit)[0]
    assert any("raise simulations" in text for text in fit.warnings)
    assert 2 * 1.96 * 1.2 * (1 / 5000 + 1 / 1000) ** 0.5 < upper - lower < 1


def test_the_intervals_are_near_the_likelihoods(fit):
    exact = rui.fit(ROWS, rui.Normal()).table(["mean", "sd"])
    multiples = np.ptp(ends(fit), axis=1) / (exact.upper - exact.lower)
    assert (multiples > 0.9).all() and (multiples < 1.3).all()
    assert fit.table().estimate.to_numpy() == pytest.approx(exact.estimate, abs=0.05)
    assert 27_000 < fit.simulations <= 30_000 and fit.misfit > 0.01


def test_the_emulators_stated_error_is_its_real_one(fit):
    model = fitted_of(fit).model
    emulator, theta = model.emulator, model.plausible[:200]
    errors = emulator.mean(theta) - (mean_of_waves(theta) - emulator.centre) @ emulator.whitening
    assert 0.02 < np.square(errors).sum(axis=1).mean() / emulator.total_variance(theta).mean() < 4


def test_an_expression_and_a_comparison_follow_the_delta_method(fit):
    later = np.random.default_rng(2).normal(1.5, 1.2, 200)
    row = rui.compare(rui.fit(later, fit.model, progress=False), fit, "mean").iloc[0]
    exact = stats.ttest_ind(later, ROWS).confidence_interval()
    assert [row.lower, row.upper] == pytest.approx(exact, abs=0.1)
    assert fit.table("2 * mean").upper.iloc[0] == pytest.approx(2 * ends(fit)[0, 1], rel=1e-3)


def test_copies_of_a_row_in_one_group_add_nothing():
    groups, model = np.arange(100).repeat(4), shift(shifted, simulations=40_000)
    grouped = rui.fit(ROWS[groups], model, groups=groups, progress=False)
    exact = stats.ttest_1samp(ROWS[:100], 0).confidence_interval()
    assert ends(grouped)[0] == pytest.approx(exact, abs=0.12 * np.ptp(exact))


def test_both_of_two_mirrored_modes_are_kept():
    model = shift(lambda theta, n, rng: rng.normal(theta["mean"] ** 2, 1.2, n))
    fit = rui.fit(ROWS + 2, model, progress=False)
    root = (ROWS.mean() + 2) ** 0.5
    assert ends(fit)[0] == pytest.approx([-root, root], abs=0.15)
    assert fit.test.contains([[-root], [0.0], [root]]).tolist() == [True, False, True]


def test_a_wrong_simulator_is_said_to_be_wrong():
    two_humps = np.random.default_rng(3).normal(np.resize([-2.2, 2.2], 400), 0.3)
    fit = rui.fit(two_humps, normal(), progress=False)
    assert fit.misfit < 1e-4 and any("does not fit these data" in text for text in fit.warnings)


def test_a_fit_is_printed_drawn_and_pickled(fit):
    assert f"simulations: {fit.simulations:,} rows. The test that" in str(fit)
    simulated, seen = (patch.get_data().values for patch in fit.plot_fit().axes[0].patches)
    assert seen.sum() == pytest.approx(1) and abs(np.cumsum(seen - simulated)).max() < 0.1
    assert ends(pickle.loads(pickle.dumps(fit))) == pytest.approx(ends(fit))


@pytest.mark.parametrize("make", [rui.split_test, rui.sharp_test])
def test_a_test_holds_the_truth_and_reopens_without_the_simulator(make, reopened):
    test, theta = make(ROWS, normal()), [[0.5, 1.2], [1.5, 1.2], [0.5, 2.5]]
    assert test.contains(theta).tolist() == [True, False, False]
    assert reopened(test).score(theta) == pytest.approx(test.score(theta), rel=1e-6)


@pytest.mark.long
def test_a_set_is_built_and_saved(fit, tmp_path):
    region = rui.build_set(fit.test, progress=False)
    region.save(tmp_path / "set.rui")
    theta = fit.test.space.sample(3000, np.random.default_rng(0))
    assert (rui.load(tmp_path / "set.rui").contains(theta) == fit.test.contains(theta)).all()


@pytest.mark.long
def test_the_printed_interval_covers_and_a_right_simulator_passes():
    fits = [
        rui.fit(draw({"mean": 0.5, "sd": 1.2}, 200, rng), normal(), seed=seed, progress=False)
        for seed, rng in enumerate(np.random.default_rng(0).spawn(60))
    ]
    lower, upper = np.transpose(list(map(ends, fits)), (2, 0, 1))
    assert ((lower < [0.5, 1.2]) & (upper > [0.5, 1.2])).mean() > 0.95 - 2.5 * 0.02
    assert np.median(upper - lower, axis=0)[0] < 1.5 * 2 * 1.96 * 1.2 / 200**0.5
    assert sum(fit.misfit < 0.05 for fit in fits) <= 7


def test_a_study_takes_a_simulator():
    study = rui.coverage_study(
        stats.norm(0.5, 1.2),
        shift(shifted, simulations=2000),
        n=100,
        replicates=2,
        projection=[0.5],
        alternatives=[2.5],
        sizes=0,
        progress=False,
    )
    assert study.replicates.covered.all() and study.replicates.rejected_1.all()
