import numpy as np
import pytest
from scipy import stats

import sbi_rui as rui
from sbi_rui.bench.catalogue import PROBLEMS
from tests.shapes import balls, cube, quick


def test_the_audit_matches_a_plain_count(example_set):
    theta = example_set.space.sample(400_000, seed=7)
    exact, learned = example_set.test.contains(theta), example_set.contains(theta)
    audit = example_set.audit
    assert audit.recall == pytest.approx(learned[exact].mean(), abs=0.004)
    assert audit.precision == pytest.approx(exact[learned].mean(), abs=0.01)
    hits = round(audit.recall * audit.members)
    assert audit.recall_lower == pytest.approx(stats.beta.ppf(0.05, hits, audit.members - hits + 1))
    assert "cannot see a separate part" in str(audit) and not example_set.warnings


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize(
    ("dim", "options", "way"),
    [
        (4, {"budget": 500, "audit_budget": 60_000}, "no surrogate"),
        (3, {"budget": 1200, "audit_budget": 4000, "surrogate": "boosting"}, "wider set"),
    ],
)
def test_the_bound_on_recall_holds_over_repeated_poor_builds(dim, options, way):
    test, builds = balls([0.5] * dim, 0.07), 20
    z = np.random.default_rng(0).normal(size=(20_000, dim + 2))
    members = 0.5 + 0.07 * z[:, :dim] / np.linalg.norm(z, axis=1, keepdims=True)
    recalls, audits = [], []
    for seed in range(builds):
        region = quick(test, seed=seed, **options)
        recalls.append(region.contains(members).mean())
        audits.append(region.audit)
    bounds = np.array([audit.recall_lower for audit in audits])
    assert min(recalls) < 0.99 and np.median(bounds) > 0.8  # a bound of 0 proves nothing
    assert (bounds > recalls).sum() <= stats.binom.ppf(0.99, builds, 0.05)
    assert sum(way in audit.method for audit in audits) > builds / 2
    assert all(audit.effective_members < audit.members for audit in audits)


@pytest.mark.long
def test_a_starved_build_warns_plainly():
    rows = np.random.default_rng(0).normal(size=(1000, 20))
    test = rui.split_test(rows, rui.MultivariateNormal(20, mean=(-5, 5)))
    with pytest.warns(rui.ReliabilityWarning, match="starved"):
        region = rui.build_set(test, budget=200, progress=False, audit_budget=20_000)
    assert "Raise the budget" in " ".join(region.warnings)


def test_no_member_is_none_found_and_not_empty():
    with pytest.warns(rui.ReliabilityWarning, match="None found"):
        region = quick(rui.ScoreTest(lambda theta: 3 + theta.sum(dim=1), cube(2)))
    assert "none found" in str(region) and "empty" not in str(region).lower()
    assert region.intervals()["lower"].isna().all() and region.project("x0").pieces == []
    assert region.summary()["intervals"]["x0"]["lower"] is None
    assert np.isnan(region.volume().fraction)
    with pytest.raises(rui.InputError, match="None found"):
        region.sample(1)


def test_chains_that_cannot_move_say_so():
    test = rui.ScoreTest(
        lambda t: 1e13 * (t - 0.5).abs().sum(dim=1).sign(), cube(2), hint=[0.5, 0.5]
    )
    with pytest.warns(rui.ReliabilityWarning, match="starved"):
        region = quick(test)
    with pytest.warns(rui.ReliabilityWarning, match="mixed badly"):
        assert test.contains(region.sample(10)).all()
    assert region.audit.recall_lower == 0


@pytest.mark.long_but("1")
@pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")
@pytest.mark.parametrize("seed", [1, 3, 9])
def test_a_surrogate_that_lacks_an_island_does_not_blind_the_audit(seed):
    problem = PROBLEMS["balls"]
    test = problem.make(None)
    members, share = problem.cover(test, 4000, np.random.default_rng(0))
    region = quick(test, rounds=8, seed=seed, audit_budget=200_000)
    assert region.audit.recall_lower <= region.contains(members).mean() < 0.9
    assert region.volume().fraction == pytest.approx(share, rel=0.1)
