import os
import random

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sbi_rui as rui
from sbi_rui.bench.catalogue import PROBLEMS
from tests.shapes import BOUNDARY, balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def agreement(region, alpha=0.05, draws=200_000):
    theta = region.space.sample(draws, seed=99)
    exact, learned = region.test.contains(theta, alpha), region.contains(theta, alpha)
    return learned[exact].mean(), exact[learned].mean()


@pytest.mark.long_but("0")
@pytest.mark.parametrize("seed", range(5))
def test_the_first_example_is_learned_from_2000_tests(seed):
    counts = np.random.default_rng(seed).negative_binomial(16 / 14, 4 / 18, 1000)
    test = rui.split_test(counts, rui.GeometricMixture(2), divergence="l2", seed=seed)
    region = rui.build_set(test, budget=2000, seed=seed, progress=False)
    recall, precision = agreement(region)
    assert recall >= 0.99 and precision >= 0.95
    theta = test.space.sample(100_000, seed=5)
    exact = test.p_value(theta)
    middle = (exact > 0.01) & (exact < 0.5)
    assert abs(region.p_value(theta[middle]) - exact[middle]).mean() < 0.01
    assert region.contains(test.pilot) is True
    theta[:, 3] = np.resize([1e-6, 1], len(theta))
    assert region.contains(theta[test.contains(theta)]).mean() > 0.97  # on faces of the space


@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.2])
def test_one_fit_serves_other_levels_and_errs_outward(example_set, alpha):
    recall, precision = agreement(example_set, alpha)
    assert recall >= 0.99 and precision >= 0.8


def test_the_set_is_a_cross_that_holds_its_faces(example_set):
    prob = example_set.test.pilot[:2] @ example_set.test.pilot[2:]
    arms = [[0, 1, other, prob] for other in (1e-6, 0.5, 1)] + [[1, 0, prob, 0.9]]
    assert example_set.contains(arms).all()
    assert not example_set.contains([[0.5, 0.5, 0.6, 0.6], [0.5, 0.5, 0.05, 0.05]]).any()
    assert example_set.p_value([0.7, 0.7, prob, prob]) == 0


@pytest.mark.long
def test_the_papers_algorithm_gives_the_set_and_not_its_complement(example_test):
    options = {"proposal": "uniform", "target": "indicator", "features": "theta", "rounds": 1}
    region = rui.build_set(example_test, budget=4000, progress=False, **options)
    recall, precision = agreement(region)
    assert recall > 0.85 and precision > 0.3
    with pytest.raises(rui.InputError, match="indicator"):
        region.p_value(example_test.pilot)
    with pytest.raises(rui.InputError, match=r"alpha=0\.1"):
        region.contains(example_test.pilot, alpha=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"surrogate": "knn"},
        {"surrogate": "boosting"},
        {"surrogate": RandomForestRegressor(10)},
        {"surrogate": make_pipeline(PolynomialFeatures(4), Ridge(1e-3))},
        {"surrogate": RandomForestClassifier(20), "target": "indicator"},
    ],
    ids=["knn", "boosting", "forest", "pipeline", "classifier"],
)
def test_any_estimator_is_a_surrogate(options):
    recall, precision = agreement(
        quick(balls([0.4, 0.6], 0.2), budget=1200, **options), draws=20_000
    )
    assert recall > 0.97 and precision > (0.5 if "target" in options else 0.7)


@pytest.mark.long
@pytest.mark.parametrize(("name", "budget"), [("location_20", 10_000), ("balls", 12_000)])
def test_slivers_and_islands_are_learned(name, budget):
    problem = PROBLEMS[name]
    test = problem.make(None)
    region = rui.build_set(test, budget=budget, progress=False)
    theta, _ = problem.cover(test, 100_000, np.random.default_rng(0))
    members = theta[test.contains(theta)]
    assert len(members) > 1000 and region.contains(members).mean() >= problem.recall


@pytest.mark.long
def test_a_score_that_only_says_in_or_out_is_learned():
    test = rui.ScoreTest(
        lambda theta: torch.where((theta - 0.4).norm(dim=1) < 0.1, -torch.inf, torch.inf),
        cube(3),
        hint=[0.42] * 3,
    )
    recall, precision = agreement(rui.build_set(test, budget=4000, progress=False), draws=500_000)
    assert recall > 0.98 and precision > 0.8


@pytest.mark.parametrize(("budget", "rounds"), [(10, None), (333, 7), (1000, None)])
def test_the_budget_caps_the_exact_tests(budget, rounds):
    inner, seen = balls([0.5] * 3, 0.1), []
    test = rui.ScoreTest(lambda t: seen.append(len(t)) or inner.score(t), cube(3), hint=[0.5] * 3)
    history = quick(test, budget=budget, rounds=rounds).history
    assert sum(seen) == history["tests"].sum() == history["total_tests"].iloc[-1] == budget


def test_the_history_closes_in(example_set):
    history = example_set.history
    assert list(history["round"]) == list(range(1, 9))
    assert abs(history["level"].iloc[-1] - BOUNDARY) < 0.3
    assert history["validation_error"].iloc[-1] < history["validation_error"].iloc[0] / 3


@pytest.mark.long
def test_a_seed_repeats_and_leaves_the_callers_state_alone(
    example_test, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    theta = example_test.space.sample(500)

    def state():
        generators = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return generators, torch.get_default_dtype(), torch.get_num_threads(), dict(os.environ)

    def answer(seed):
        region = rui.build_set(example_test, budget=400, rounds=2, seed=seed, progress=False)
        return region.p_value(theta).tolist()

    first, threads = answer(3), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        torch.set_default_dtype(torch.float64)
        before = state()
        with torch.inference_mode():
            assert answer(3) == pytest.approx(first, abs=1e-5) != answer(4)
        assert state() == before
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_progress_is_shown(capsys):
    rui.build_set(balls([0.5], 0.2), budget=600, surrogate="knn")
    assert "600/600" in capsys.readouterr().err


@pytest.mark.long
def test_a_change_of_units_only_rescales_the_set():
    rows = np.random.default_rng(0).standard_t(5, 400)
    small, large = (
        quick(rui.split_test(rows * unit, rui.Normal(), divergence="l2")).intervals()
        for unit in (1, 1000)
    )
    ends = ["lower", "upper", "estimate"]
    np.testing.assert_allclose(large[ends], 1000 * small[ends], rtol=1e-5, atol=1e-3)


def test_refining_improves_a_set_and_leaves_the_first_alone():
    coarse = quick(balls([0.5] * 3, 0.2), budget=200)
    fine = coarse.refine(3000, progress=False)
    assert coarse.history["tests"].sum() == 200 and fine.history["tests"].sum() == 3200
    assert agreement(fine, draws=30_000)[1] > agreement(coarse, draws=30_000)[1] + 0.05


@pytest.mark.parametrize("fault", ["nan", "raise"])
def test_a_failing_score_is_reported_with_its_theta(fault):
    def score(theta):
        if fault == "raise" and (theta[:, 0] > 0.9).any():
            raise ArithmeticError("too large")
        return torch.where(theta[:, 0] > 0.9, torch.nan, theta[:, 0])

    with pytest.raises(rui.InputError, match=r"x0=0\.9"):
        quick(rui.ScoreTest(score, cube(2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha"),
        ({"alpha": 95}, "alpha"),
        ({"budget": 0}, "budget"),
        ({"budget": 10**9}, "limit"),
        ({"budget": 50, "rounds": 20}, "too small"),
        ({"rounds": 1.5}, "rounds"),
        ({"proposal": "boundry"}, "Did you mean 'boundary'"),
        ({"proposal": 3}, "propose"),
        ({"surrogate": "mpl"}, "mlp"),
        ({"surrogate": Ridge}, "instance"),
        ({"surrogate": RandomForestClassifier()}, "classifier"),
        ({"target": "scores"}, "score"),
        ({"features": "raw"}, "theta"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_settings_are_named(example_test, options, message):
    with pytest.raises(rui.InputError, match=message):
        quick(example_test, **options)


def test_a_theta_of_the_wrong_width_is_refused(example_set):
    with pytest.raises(rui.InputError, match="width must be 4"):
        example_set.contains([0.5, 0.2, 0.2])
    assert example_set.contains(np.empty((0, 4))).shape == (0,)


@pytest.mark.parametrize(
    "distance",
    [
        lambda t: (t - 0.5).norm(dim=1),
        lambda t: np.sqrt(np.sum((t - 0.5) ** 2, axis=1)),
        lambda t: np.hypot(*(t[:, ::-1] - 0.5).T),
    ],
    ids=["torch", "numpy", "negative stride"],
)
def test_a_score_may_be_written_for_torch_or_numpy(distance):
    assert rui.ScoreTest(distance, cube(2)).score([[0.8, 0.9]]) == pytest.approx([0.5])
