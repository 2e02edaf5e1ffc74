"""Where few test rows differ from the rest, the studentized p-value has a floor."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbi_rui as rui

RATES = np.array([[0.002], [0.01], [0.03], [0.1]])


def rows(events):
    return np.r_[np.ones(events), np.zeros(200 - events)]


@pytest.mark.parametrize("events", [0, 3, 9, 10])
def test_the_floor_is_the_likelihood_ratio_below_ten_events(events):
    floored, plain = (
        rui.SplitTest(rui.Poisson(), rows(events), 0.005, threshold=rule).p_value(RATES)
        for rule in ("studentized", rui.Studentized(floor=False))
    )
    logs = stats.poisson.logpmf(rows(events), np.r_[[[0.005]], RATES]).sum(axis=1)
    floor = np.exp(logs[1:] - logs[0]).clip(max=1)
    np.testing.assert_allclose(floored, np.maximum(plain, floor * (events < 10)), 1e-9)
    assert (floor > plain).any()


def test_the_papers_rule_has_no_floor():
    assert (
        not rui.Studentized(ceiling=None).floor and rui.Studentized(ceiling=None, floor=True).floor
    )


@pytest.mark.long_but("kl")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="kl"),
        pytest.param({"crossfit": True}, id="crossfit"),
        pytest.param({"splits": 3}, id="vote"),
        *(
            pytest.param({"divergence": name}, id=name)
            for name in ("l2", "hellinger", "wasserstein")
        ),
    ],
)
def test_two_expected_events_are_covered_by_a_set_that_says_something(options):
    rng, held = np.random.default_rng(1), []
    for seed in range(200):
        test = rui.split_test(rng.poisson(0.005, 400), rui.Poisson(), seed=seed, **options)
        held.append(test.contains(0.005))
        # Under kl, a pilot that saw no event cannot reject anything once one is tested.
        saw_events = all(part.pilot[0] > 1e-6 for part in getattr(test, "parts", [test]))
        assert not (saw_events and test.contains(0.5))
    assert np.mean(held) >= 0.935


@pytest.mark.parametrize("seed", range(4))
def test_rare_failures_get_the_floor_that_rare_successes_do(seed):
    trials = np.random.default_rng(seed).integers(1, 30, 400)
    events, model = np.arange(400) % 100 == 0, rui.LogisticRegression(formula="k ~ 1", trials="n")
    tests = [
        rui.split_test(pd.DataFrame({"k": k, "n": trials}), model, seed=seed)
        for k in (1 * events, trials - events)
    ]
    assert all(test.has_floor for test in tests)
