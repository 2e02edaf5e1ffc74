"""The default proposal's choice among its candidates."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import sbi_rui as rui
from sbi_rui.proposals import Round
from sbi_rui.proposals.covering import around_hints, covering


def round_with(space, labelled, predict=None, hints=None, exchangeable=None):
    counts = {"index": 1, "rounds": 2, "remaining": 10, "budget": 20, "spent": 10, "seed": 0}
    return Round(
        space=space,
        boundary=0.0,
        theta=labelled,
        score=np.zeros(len(labelled)),
        hints=hints,
        depth=1.0,
        predict=predict,
        features=np.asarray,
        label=None,
        rng=np.random.default_rng(0),
        exchangeable=exchangeable,
        **counts,
    )


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(0, 12))
def test_each_choice_most_shortens_the_weighted_way_to_a_label(seed, count):
    labelled, theta = np.split(np.random.default_rng(seed).random((45, 2)), [5])
    state = round_with(rui.Box(x=(0, 1), y=(0, 1)), labelled, lambda own: 4 * own[:, 0] - 2)
    weights, chosen = (
        1 / (1 + 4 * np.arcsinh(4 * theta[:, 0] - 2) ** 2),
        theta[covering(state, theta, count)],
    )
    assert len(np.unique(chosen, axis=0)) == count
    for k, own in enumerate(chosen):
        ways = [
            cdist(theta, np.vstack([labelled, chosen[:k], last])).min(axis=1) @ weights
            for last in (own, *theta)
        ]
        assert ways[0] <= min(ways) + 1e-9


def test_a_large_round_gets_each_candidate_once():
    theta = np.random.default_rng(0).random((900, 2))
    state = round_with(rui.Box(x=(0, 1), y=(0, 1)), theta[:3], lambda own: own[:, 0])
    assert sorted(covering(state, theta, 900)) == list(range(900))


def test_a_cloud_stays_by_its_hint_whichever_labelling_its_shape_comes_in():
    space, hint = rui.Box(a=(-9, 9), b=(-9, 9)), np.array([[-5.0, 5]])
    theta = hint + np.random.default_rng(0).uniform(-1, 1, (200, 2))
    theta[::2] = theta[::2, ::-1]
    found = around_hints(round_with(space, theta, None, hint, np.array([[0], [1]])), theta)
    assert 20 < len(found) < 50 and 0.3 < abs(found - hint).max() < 1.01
    assert abs((found > hint).mean(axis=0) - 0.5).max() < 0.15
