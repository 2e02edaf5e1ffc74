"""The fingerprint that reads only a few rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sbi_rui as rui
from sbi_rui import bench
from sbi_rui.hints import rotated
from sbi_rui.splitting.expansion import Expansion, expansions_of

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


def lines(count, **options):
    rng = np.random.default_rng(0)
    x, is_high = rng.standard_normal(count), rng.random(count) < 0.4
    rows = pd.DataFrame({"x": x, "y": x + 6 * is_high + rng.standard_normal(count)})
    return rui.split_test(rows, rui.RegressionMixture("y ~ x"), **options)


def around_the_pilot(test, count):
    theta = test.pilot + np.random.default_rng(1).normal(0, test.n_rows**-0.5, (count, 8))
    theta[:, -1] = 1 - theta[:, -2]
    return theta


@pytest.mark.parametrize("count", [2000, 20_000])
def test_a_few_rows_give_the_statistic_of_all(count):
    hints = (test := lines(count)).learning_hints
    theta = around_the_pilot(test, 500)
    arrays = hints.interpolation(theta[:400], 0.3)
    terms = test.terms(theta[400:])
    plain = (count / 2) ** 0.5 * terms.mean(axis=1) / np.hypot(terms.std(axis=1), 0.01)
    found = 4 * np.sinh(hints.interpolant(arrays)(theta[400:])[:, 1])
    assert len(arrays["rows"]) <= 48
    np.testing.assert_allclose(found, plain, atol=0.05)


def clusters(unit=1.0):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2000, 2)) + 2.5 * rng.integers(3, size=(2000, 1))
    return rui.split_test(unit * (rows + 1000), rui.GaussianMixture(3, "diag"))


def answers():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.15, 0.85, (3, 14))[rng.integers(3, size=4000)]
    return rui.split_test(rng.random(chances.shape) < chances, rui.LatentClass(3))


@pytest.mark.parametrize("make", [clusters, lambda: clusters(1e-6), answers])
def test_the_expansion_gives_the_mean_log_density_to_the_fourth_order(make):
    model, sample, pilot = (test := make()).model, test.sample, test.pilot_law.theta
    *_, arrays = expansions_of(model, sample, pilot)
    x = pilot.new_tensor(sample.rows)

    def expansion(theta):
        return Expansion(arrays, pilot)(model.natural(theta))

    step = np.random.default_rng(1).normal(0, 0.01, len(test.pilot)) @ model.axes(sample)
    step[:3] = 0.01, -0.02, 0.01
    way = pilot.new_tensor(np.array([step, step / 2]))
    natural, features = model.natural(pilot + way).numpy(), model.features(x).numpy()
    at_pilot = model.natural(pilot).numpy() @ features
    linear = (special.softmax(at_pilot, axis=1) * (natural @ features - at_pilot)).sum(axis=1)
    rise = special.logsumexp(natural @ features, axis=1) - special.logsumexp(at_pilot, axis=1)
    left, (second, third) = (
        (rise - linear) @ sample.weights,
        expansion(pilot + way)[:, -2:].T.numpy(),
    )
    remainder = left - second / 2 - third / 6
    assert abs(remainder[0]) < 0.01 * left[0]
    assert remainder[0] / remainder[1] == pytest.approx(2**4, rel=0.3)
    twins = pilot.new_tensor(rotated((pilot + way).numpy(), model.components.columns))
    np.testing.assert_allclose(expansion(twins)[:2], expansion(pilot + way), rtol=1e-4, atol=1e-9)


@pytest.mark.long
def test_many_patterns_of_answers_are_read_through_the_expansion():
    hints, rng = (test := answers()).learning_hints, np.random.default_rng(1)
    theta = test.estimate + rng.normal(0, 0.02, (1500, len(test.estimate)))
    theta[:, :3] /= theta[:, :3].sum(axis=1, keepdims=True)
    arrays = hints.interpolation(theta[:1300], 0.3)
    assert "third" in arrays
    read = hints.interpolant(arrays)
    np.testing.assert_allclose(
        4 * np.sinh(read(theta[1300:])[:, 1]), test.scores(theta[1300:]), atol=0.05
    )
    corners = np.c_[np.tile([1, 0, 0], (20, 1)), rng.integers(2, size=(20, 42))].astype(float)
    assert np.isfinite(read(corners)).all()


def test_none_is_made_where_each_member_may_gain_on_a_row_of_its_own():
    rows = np.random.default_rng(0).standard_normal((1200, 2))
    test = rui.split_test(rows, rui.GaussianMixture(2, "spherical", sd=(0.01, 5)))
    theta = np.c_[
        np.tile([0.998, 0.002, 0, 0, 1], (500, 1)), test.test_rows[:500], np.full(500, 0.01)
    ]
    assert test.learning_hints.interpolation(theta, 0.3) is None


@pytest.mark.long
def test_a_regression_mixtures_set_holds_both_labellings_and_can_be_kept(tmp_path):
    test = lines(1500)
    region = rui.build_set(test, budget=4000, rounds=4, progress=False)
    theta = around_the_pilot(test, 3000)
    members = theta[test.contains(theta)]
    twins = members[:, [2, 3, 0, 1, 5, 4, 7, 6]]
    assert len(members) > 500 and test.contains(twins).all()
    np.testing.assert_allclose(*map(region.surrogate_score, (members, twins)), atol=1e-3)
    assert region.audit.recall > 0.99 and region.audit.precision > 0.9
    assert (region.surrogate_score(twins) <= stats.norm.isf(0.05)).mean() > 0.99
    assert region.surrogate_score(test.space.sample(5000)).min() > 3
    region.save(tmp_path / "set.rui")
    assert "interpolation/rows" in np.load(tmp_path / "set.rui")
    loaded = rui.load(tmp_path / "set.rui")
    np.testing.assert_allclose(*(own.surrogate_score(theta) for own in (loaded, region)), atol=1e-4)
    finer = loaded.refine(1000, rounds=2)
    assert (finer.surrogate_score(twins) <= stats.norm.isf(0.05)).mean() > 0.99


@pytest.mark.long
@pytest.mark.parametrize("name", ["curve", "lines", "normals_11"])
def test_the_learned_set_is_accurate(name):
    row = bench.run(name, seeds=1, every_round=False, references=None, members=1000).iloc[0]
    assert row.recall > 0.99 and row.precision > 0.9


@pytest.mark.parametrize(("spread", "is_said"), [(0, True), (1, False)])
def test_the_summary_says_where_the_exact_test_is_the_faster(spread, is_said):
    rng = np.random.default_rng(0)
    test = rui.split_test(rng.poisson(4, 4000) + spread * rng.random(4000), rui.Normal(sd=2))
    region = rui.build_set(test, budget=300, surrogate="knn", audit_budget=2000, progress=False)
    assert ("use test.contains" in str(region)) == region.summary()["is_exact_faster"] == is_said
