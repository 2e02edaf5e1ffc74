"""Whole answers from few exact tests, against sets that are known in closed form."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import sbi_rui as rui
from sbi_rui.builder import estimate

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

RADII, CUT = np.array([1.5, 0.5]), stats.norm.isf(0.05)


class Ellipse:
    """It counts the θ that it is asked, and can crash after so many."""

    def __init__(self, crash_after=np.inf):
        self.asked, self.crash_after = 0, crash_after

    def __call__(self, theta):
        if self.asked + len(theta) > self.crash_after:
            raise KeyboardInterrupt
        self.asked += len(theta)
        return CUT + 2 * ((theta / torch.tensor(RADII)).square().sum(dim=1) - 1)


def built(score, total=100, **options):
    test = rui.ScoreTest(score, rui.Box(x=(-4, 4), y=(-4, 4)), hint=[0.3, 0.1])
    return rui.build_set(test, total_budget=total, progress=False, **options)


@pytest.fixture(scope="module")
def capped():
    return built(score := Ellipse()), score


GRID = np.stack(np.meshgrid(*[np.linspace(-2, 2, 120)] * 2), axis=-1).reshape(-1, 2)
INSIDE = np.square(GRID / RADII).sum(axis=1) <= 1


def test_no_question_runs_a_test_beyond_the_total(capped, tmp_path):
    region, score = capped
    before = score.asked
    summary = json.loads(json.dumps(region.summary(), allow_nan=False))
    region.report(tmp_path / "page.html")
    region.plot(["x"])
    region.sample(50)
    region.project(lambda theta: theta.sum(dim=1))
    region.p_value(GRID)
    region.save(tmp_path / "set.rui")
    again = rui.load(tmp_path / "set.rui", score=score)
    np.testing.assert_allclose(again.p_value(GRID), region.p_value(GRID), atol=1e-6)
    assert again.audit == region.audit
    assert summary["exact_tests"]["total"] == score.asked == before <= 100
    assert "learned" in str(region)
    plt.close("all")


def test_the_answers_err_outward_and_not_by_much(capped):
    region, _ = capped
    held, ends = region.contains(GRID), region.intervals()
    assert held[INSIDE].mean() > 0.99 and INSIDE[held].mean() > 0.9
    for outer, confirmed in (
        (-ends.lower, -ends.confirmed_lower),
        ends[["upper", "confirmed_upper"]].T.values,
    ):
        assert (outer >= RADII).all() and (outer < 1.1 * RADII).all()
        assert (confirmed <= RADII).all() and (confirmed > 0.9 * RADII).all()
    assert region.volume().fraction == pytest.approx(np.pi * RADII.prod() / 64, rel=0.1)


def test_the_audit_claims_only_what_its_tests_support(capped):
    audit = capped[0].audit
    assert 0.5 < audit.nearby_lower < 0.95 and audit.tests <= 20
    assert audit.recall_lower == 0 and "a separate part of the set may be missing" in str(audit)


def test_a_set_that_the_budget_did_not_pin_down_says_so(capped):
    def rough(theta):  # its ripples hide from a few tests where the set ends
        return 4 * theta.square().sum(dim=1) + 30 * (9 * theta).sin().square().sum(dim=1)

    test = rui.ScoreTest(rough, rui.Box(**dict.fromkeys("abcd", (-2, 2))), hint=[0, 0, 0, 0])
    region = rui.build_set(test, total_budget=40, progress=False)
    assert any("did not pin the set down" in text for text in region.warnings)
    assert not any("did not pin" in text for text in capped[0].warnings)


@pytest.mark.long
def test_a_likely_member_that_the_surrogate_leaves_out_is_tested():
    centres = [[0.2, 0.2]] * 4 + [[0.8, 0.9]]
    test = rui.ScoreTest(
        lambda theta: 60 * torch.cdist(theta, theta.new_tensor(centres)).amin(dim=1),
        rui.Box(x=(0, 1), y=(0, 1)),
        hint=np.array(centres) + np.arange(5)[:, None] / 1000,
    )
    assert rui.build_set(test, total_budget=150, progress=False).contains(centres[-1])


@pytest.mark.long
def test_a_checkpoint_keeps_each_batch_and_the_total_holds_across_it(capped, tmp_path):
    score = Ellipse(crash_after=45)
    with pytest.raises(KeyboardInterrupt):
        built(score, checkpoint=tmp_path / "build.ckpt")
    resumed = built(rest := Ellipse(), checkpoint=tmp_path / "build.ckpt")
    finished = resumed.history.total_tests[lambda spent: spent <= 45].max()
    assert finished + rest.asked <= 100
    np.testing.assert_allclose(resumed.p_value(GRID), capped[0].p_value(GRID), atol=0.01)


@pytest.mark.long
def test_refining_spends_only_what_it_is_given():
    region = built(score := Ellipse(), 40)
    finer = region.refine(50, progress=False)
    assert finer.summary()["exact_tests"]["total"] == score.asked <= 90
    assert finer.contains(GRID)[INSIDE].mean() > 0.99


@pytest.fixture(scope="module")
def poisson_test():
    return rui.split_test(np.random.default_rng(0).poisson(4, 200), rui.Poisson())


@pytest.mark.long
def test_a_batch_on_two_workers_gives_the_same_set(poisson_test):
    one, two = (
        rui.build_set(poisson_test, total_budget=80, n_jobs=n, progress=False) for n in (1, 2)
    )
    np.testing.assert_allclose(one.intervals().upper, two.intervals().upper, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_cusp_at_a_pilot_makes_no_false_parts(poisson_test, seed):
    found = rui.build_set(poisson_test, total_budget=80, seed=seed, progress=False).project("rate")
    exact = (rates := np.linspace(2, 6, 4001)[:, None])[poisson_test.contains(rates)]
    lower, upper = found.witnesses[:, 0]  # the surrogate's own ends, without the margin for a tip
    assert 0 <= exact.min() - lower < 0.1 and 0 <= upper - exact.max() < 0.1
    assert found.upper - upper == pytest.approx(0.03 * (upper - lower))


@pytest.mark.long
def test_a_users_mixture_keeps_both_its_labellings():
    def make(theta):
        means, kinds = torch.stack([theta["a"], theta["b"]], dim=-1), torch.distributions
        return kinds.MixtureSameFamily(kinds.Categorical(means * 0 + 1), kinds.Normal(means, 1.0))

    rng = np.random.default_rng(0)
    model = rui.TorchModel(make, rui.Box(a=(-5, 5), b=(-5, 5)))
    test = rui.split_test(rng.normal(rng.choice([0, 3.0], 300)), model)
    region = rui.build_set(test, total_budget=150, seed=2, progress=False)
    exact, held = (own.contains(test.space.sample(20_000)) for own in (test, region))
    assert held[exact].mean() > 0.98 and exact[held].mean() > 0.85


@pytest.mark.long
def test_a_mixture_is_learned_from_five_hundred(example_test):
    region = rui.build_set(example_test, total_budget=500, progress=False)
    theta = example_test.space.sample(40_000)
    exact, held = example_test.contains(theta), region.contains(theta)
    assert held[exact].mean() > 0.98 and exact[held].mean() > 0.9


@pytest.mark.long
def test_any_proposal_is_offered_the_uncertainty():
    seen = []

    class Watcher:
        def propose(self, round):
            if round.uncertainty is not None:
                seen.append(round.uncertainty(np.array([round.hints[0], [3.9, -3.9]])))
            return round.space.sample(round.remaining, round.rng) / 2

    built(Ellipse(), 60, proposal=Watcher())
    assert len(seen) >= 2 and all(0 <= at_a_label < far / 10 for at_a_label, far in seen)


def test_without_a_cap_every_exact_test_is_counted_too():
    test = rui.ScoreTest(score := Ellipse(), rui.Box(x=(-4, 4), y=(-4, 4)), hint=[0.3, 0.1])
    region = rui.build_set(test, surrogate="gp", budget=60, audit_budget=5000, progress=False)
    assert region.summary()["exact_tests"]["total"] == score.asked
    np.testing.assert_allclose(region.intervals().upper, RADII, rtol=1e-3)


@pytest.mark.parametrize(("each", "is_said"), [(1.0, True), (1e-5, False)])
def test_a_dear_test_says_at_the_start_what_it_will_cost(each, is_said, monkeypatch, capsys):
    score = Ellipse()
    monkeypatch.setattr(estimate, "perf_counter", lambda: each * score.asked)
    test = rui.ScoreTest(score, rui.Box(x=(-4, 4), y=(-4, 4)), hint=[0.3, 0.1])
    rui.build_set(test, surrogate="knn", budget=400, progress=False)
    said = capsys.readouterr().err
    assert ("about 1 s" in said and "total_budget" in said) == is_said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"total": 5}, "total_budget"),
        ({"budget": 200}, "Leave both out"),
        ({"target": "indicator"}, "target='score'"),
        ({"proposal": "uncertain", "surrogate": "knn"}, "has an sd"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, cause):
    with pytest.raises(rui.InputError, match=cause):
        built(Ellipse(), **options)


@pytest.mark.long
def test_a_users_model_runs_no_more_often_than_the_total(tmp_path):
    calls = []

    def draw(theta, n, rng):
        calls.append(theta)
        return rng.normal(theta["level"], 1, n)

    rows = np.random.default_rng(0).normal(0.5, 1, 300)
    model = rui.Simulator(draw, rui.Box(level=(-3, 3)), draws=100)
    test = rui.SplitTest(model, rows, [0.7], divergence=rui.MMD(1.0))
    calls.clear()
    region = rui.build_set(test, total_budget=60, progress=False)
    region.report(tmp_path / "page.html")
    assert len(calls) <= 60 and "estimates are the pilot's" in " ".join(str(region).split())
    assert region.intervals().lower["level"] < 0.5 < region.intervals().upper["level"] < 1.5
