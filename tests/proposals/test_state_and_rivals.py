import shutil
from unittest import mock

import numpy as np
import pytest

import sbi_rui as rui
from sbi_rui.proposals.level_sets import expected_errors
from tests.paths import GUARDS
from tests.shapes import BOUNDARY, balls, quick

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")

DISC = balls([0.4, 0.4], 0.2)


class Drifting:
    """Its draws depend on all its earlier rounds."""

    def __init__(self, fails_at=None):
        self._fails_at = fails_at

    def propose(self, round):
        assert round.state.get("rounds", 0) == round.index
        round.state["rounds"] = round.index + 1
        round.state.setdefault("shift", np.zeros(2))
        round.state["shift"] += round.rng.random(2)
        if round.index == self._fails_at:
            raise KeyboardInterrupt
        return (round.rng.random((round.remaining, 2)) + round.state["shift"]) % 1


def test_a_proposals_state_lasts_through_a_checkpoint(tmp_path):
    path, theta = tmp_path / "build.ckpt", DISC.space.sample(500)
    with pytest.raises(KeyboardInterrupt):
        quick(DISC, proposal=Drifting(fails_at=2), checkpoint=path)
    resumed, unbroken = (quick(DISC, proposal=Drifting(), checkpoint=own) for own in (path, None))
    np.testing.assert_allclose(resumed.p_value(theta), unbroken.p_value(theta), atol=1e-9)
    assert [len(unbroken.refine(100, rounds=2).history) for _ in range(2)] == [6, 6]


def test_a_released_checkpoint_gives_back_its_proposals_state(tmp_path):
    path, seen = shutil.copy(GUARDS / "v3_proposal_state.ckpt", tmp_path), []

    def noting(self, round):
        seen.append((round.state["rounds"], *round.state["shift"]))
        return round.space.sample(round.remaining, round.rng)

    with mock.patch.object(Drifting, "propose", noting):
        assert len(quick(DISC, proposal=Drifting(), checkpoint=path).history) == 4
    np.testing.assert_allclose(seen, [[2, 0.2918325, 1.0172333]] * 2, atol=1e-6)


@pytest.mark.parametrize("state", [{"model": object()}, {"a/b": 1}, {"ragged": [[1], [1, 2]]}])
def test_state_that_no_file_could_keep_is_refused(state):
    class Keeping:
        def propose(self, round):
            round.state |= state
            return round.space.sample(round.remaining)

    with pytest.raises(rui.InputError, match="cannot be saved"):
        quick(DISC, proposal=Keeping())


@pytest.mark.parametrize(("mean", "left"), [(0.0, 0.5), (1.2, 0.1), (-0.7, 1.9), (0.5, 2), (1, 0)])
def test_the_expected_chance_of_an_error_is_the_simulated_one(mean, left):
    rng = np.random.default_rng(0)
    later = rng.normal(mean, (2 - left) ** 0.5, 400_000)
    wrong = np.sign(later) != np.sign(rng.normal(later, left**0.5))
    found = expected_errors(np.array(mean), np.array(2.0), np.array(float(left)))
    assert found == pytest.approx(wrong.mean(), abs=0.003)


@pytest.mark.parametrize("name", ["gp_straddle", "lse", "look_ahead"])
def test_a_rivals_batch_is_spread_round_the_boundary(name):
    seen = []
    test = rui.ScoreTest(lambda t: seen.append(t.numpy()) or DISC.score(t), DISC.space)
    quick(test, proposal=name, budget=120, rounds=3)
    last = np.vstack(seen)[-40:]
    near = last[abs(DISC.score(last) - BOUNDARY) < 0.5]
    by_chance = 40 * 2 * np.pi * 0.2 * 0.05
    assert len(near) > 4 * by_chance and len(np.unique(near > 0.4, axis=0)) == 4
