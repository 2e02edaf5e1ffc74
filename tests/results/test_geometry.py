import numpy as np
import pytest
import torch
from scipy import optimize, stats

import sbi_rui as rui
from tests.shapes import BOUNDARY, ball_volume, balls, cube, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

CENTRES, RADII = np.array([[0.2] * 5, [0.7, 0.3, 0.7, 0.7, 0.7]]), np.array([0.08, 0.1])


@pytest.fixture(scope="module")
def islands():
    return quick(balls(CENTRES, RADII), audit_budget=600_000)


def location_extreme(test, column, sign):
    """The end of a normal mean's set, from the score's closed form in the test rows' moments."""
    rows, pilot = test.test_rows, test.pilot
    shift, covariance = rows.mean(axis=0) - pilot, np.cov(rows.T, bias=True)

    def room(d):
        return BOUNDARY * np.sqrt((d @ covariance @ d + 1e-4) / len(rows)) - d @ d / 2 + d @ shift

    start = shift + 0.1 * sign * np.eye(len(pilot))[column]
    constraint = {"type": "ineq", "fun": room}
    best = optimize.minimize(lambda d: -sign * d[column], start, constraints=constraint, tol=1e-12)
    return pilot[column] + best.x[column]


@pytest.mark.long_but("20")
@pytest.mark.parametrize("dim", [20, 50])
def test_intervals_reach_the_true_width_in_high_dimension(dim):
    rows = np.random.default_rng(dim).normal(size=(1000, dim))
    test = rui.split_test(rows, rui.MultivariateNormal(dim, mean=(-5, 5)))
    found = quick(test, budget=2000, rounds=1, audit_budget=5000).intervals()
    for column in range(0, dim, 7):
        ends = [location_extreme(test, column, sign) for sign in (-1, 1)]
        np.testing.assert_allclose(
            found.iloc[column][["lower", "upper"]].astype(float), ends, atol=1e-4
        )
    assert not found["at_edge"].any() and np.array_equal(found["estimate"], test.pilot)


@pytest.mark.long
def test_projections_have_separate_pieces_with_witnesses(islands):
    found = islands.project("x0")
    np.testing.assert_allclose(found.pieces, [(0.12, 0.28), (0.6, 0.8)], atol=1e-5)
    assert np.array_equal(found.witnesses[:, 0], np.ravel(found.pieces))
    assert islands.test.contains(found.witnesses).all() and not found.at_edge
    np.testing.assert_allclose(islands.project("x1").pieces, [(0.12, 0.4)], atol=1e-5)


@pytest.mark.long
def test_a_function_is_projected(islands):
    def total(theta):
        assert isinstance(theta, torch.Tensor) and theta.ndim == 2
        return theta.sum(dim=1)

    ends = CENTRES.sum(axis=1, keepdims=True) + np.sqrt(5) * np.outer(RADII, [-1, 1])
    np.testing.assert_allclose(islands.project(total).pieces, ends, atol=1e-5)
    with pytest.raises(rui.InputError, match="shape"):
        islands.project(lambda theta: theta)
    with pytest.raises(rui.InputError, match="NaN"):
        islands.project(lambda theta: (theta[:, 0] - 0.5).log())
    with pytest.raises(rui.InputError, match="Did you mean 'x1'"):
        islands.project("x_1")


@pytest.mark.long
def test_volume_and_samples_give_each_island_its_share(islands):
    volumes = ball_volume(RADII, 5)
    fraction, error = islands.volume()
    assert abs(fraction - volumes.sum()) < 4 * error < 0.2 * fraction
    theta = islands.sample(6000, seed=1)
    assert theta.shape == (6000, 5) and islands.test.contains(theta).all()
    assert (theta[:, 0] < 0.5).mean() == pytest.approx(volumes[0] / volumes.sum(), abs=0.04)
    radius = np.linalg.norm(theta[theta[:, 0] > 0.5][:1000] - CENTRES[1], axis=1) / RADII[1]
    assert stats.kstest(radius**5, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(islands.sample(5, seed=1), islands.sample(5, seed=1))
    assert not np.allclose(islands.sample(5, seed=1), islands.sample(5, seed=2))


@pytest.mark.long
def test_an_island_too_small_for_any_sample_is_in_the_intervals():
    region = quick(balls([[0.3] * 6, [0.75] * 6], [0.2, 0.01]), audit_budget=100_000)
    np.testing.assert_allclose(region.project("x3").pieces, [(0.1, 0.5), (0.74, 0.76)], atol=1e-4)


@pytest.mark.long
def test_ends_are_found_on_a_score_without_slopes():
    inner = balls([0.5] * 4, 0.2)
    test = rui.ScoreTest(lambda t: np.where(inner.contains(t), 0.0, 5.0), cube(4), hint=[0.5] * 4)
    found = quick(test).intervals()
    assert (found["upper"] - found["lower"]).between(0.396, 0.4).all()


def test_an_end_at_a_bound_is_flagged():
    found = quick(balls([0.05, 0.5], 0.1)).intervals()
    assert found["at_edge"].tolist() == [True, False] and found.loc["x0", "lower"] == 0


def test_a_mixtures_summaries_need_no_labels(example_set):
    theta = example_set.space.sample(600_000, seed=1)
    weight, prob = np.split(theta[example_set.test.contains(theta)], 2, axis=1)
    band = example_set.band([0, 3])
    for found, values in [
        (example_set.probability([0, 1]).pieces[0], (weight * prob * (2 - prob)).sum(axis=1)),
        (band.loc[3, ["lower", "upper"]], (weight * stats.geom.pmf(4, prob)).sum(axis=1)),
    ]:
        lower, upper = found
        assert lower <= values.min() and values.max() <= upper
        assert np.ptp(values) > 0.9 * (upper - lower)
    mean, means = example_set.project("mean"), (weight * (1 / prob - 1)).sum(axis=1)
    assert means.min() - 0.05 < mean.lower <= means.min() and mean.upper > 1e6
    assert mean.at_edge


@pytest.mark.long
def test_relabelled_modes_are_all_in_the_intervals():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(rng.random(50_000) < 0.3, 2, 30))
    region = quick(rui.split_test(counts, rui.PoissonMixture(2)), audit_budget=1000)
    for name in ("rate_1", "rate_2"):
        (a, b), (c, d) = region.project(name).pieces
        assert a < 2 < b < 3 < c < 30 < d


def test_a_causal_effect_can_be_zero_or_an_interval():
    rows = np.random.default_rng(0).normal(size=(300, 2)) @ [[1, 0.5], [0, 0.9]]
    test = rui.split_test(rows, rui.CausalPair())
    zero, (lower, upper) = quick(test).project("effect_12").pieces
    effect, sd = (a.ravel() for a in np.meshgrid(np.linspace(-1, 2, 601), np.linspace(0.5, 2, 151)))
    held = effect[test.contains(np.column_stack([effect, 0 * effect, sd]))]
    assert zero == (0, 0)
    np.testing.assert_allclose([lower, upper], [held.min(), held.max()], atol=0.006)


def test_single_points_are_tested_exactly_and_reported_apart():
    rows = np.r_[np.zeros(199), 1]
    model = rui.Bernoulli(rui.Union({"prob": 0}, {"prob": (0.5, 1)}))
    region = quick(rui.split_test(rows, model, divergence="l2", threshold="hoeffding"))
    assert region.project("prob").pieces == [(0, 0)] and region.points.tolist() == [[0]]
    assert region.contains([[0], [0.25], [0.5]]).tolist() == [True, False, False]
    assert "prob=0" in str(region) and not region.warnings

    model = rui.Bernoulli(rui.Union({"prob": 0.25}, {"prob": 0.75}))
    region = quick(rui.split_test(np.arange(200) % 4 > 0, model))
    assert region.sample(3).tolist() == [[0.75]] * 3 and region.volume().fraction == 0


@pytest.mark.long
def test_an_enlarged_set_holds_all_within_its_radius():
    rows = np.random.default_rng(0).normal(size=600)
    region = quick(rui.split_test(rows, rui.Normal(sd=1), divergence="hellinger"))
    larger = region.enlarge(0.05, surrogate="knn", budget=400, audit_budget=2000, progress=False)
    shift = np.sqrt(-8 * np.log(1 - (0.05 * (2 + np.sqrt(2))) ** 2))  # H² = 1 − exp(−shift²/8)
    before, after = region.project("mean"), larger.project("mean")
    assert shift <= before.lower - after.lower < 1.05 * shift
    assert shift <= after.upper - before.upper < 1.05 * shift
    assert "itself" in larger.guarantee
    with pytest.raises(rui.InputError, match="p-value"):
        larger.p_value([0])
    with pytest.raises(rui.InputError, match="not a metric"):
        quick(rui.split_test(rows, rui.Normal(sd=1))).enlarge(0.05)


@pytest.mark.long
def test_an_enlarged_test_reaches_as_far_as_its_radius(tmp_path):
    rows = np.random.default_rng(0).normal(size=200).round(1)
    test = rui.split_test(rows, rui.Normal(sd=1), divergence=rui.MMD(1.0))
    region = quick(test, budget=200, audit_budget=1000)
    larger = region.enlarge(0.05, surrogate="knn", budget=100, rounds=2, progress=False)
    larger.save(tmp_path / "set.rui")
    shift = np.sqrt(-6 * np.log(1 - 0.1**2 * 3**0.5 / 2))  # MMD² = 2(1 − exp(−shift²/6))/√3
    beyond = np.array([[0.99], [1.25]])  # the radius also pays for the gaps between 24 centres
    means = region.project("mean").upper + shift * beyond
    for test in (larger.test, rui.load(tmp_path / "set.rui").test):
        assert test.contains(means).tolist() == [True, False]
