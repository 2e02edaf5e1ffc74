"""A researcher's rule for where to simulate."""

from collections import Counter

import numpy as np
import pytest

import sbi_rui as rui
from sbi_rui.proposals import FOR_EMULATORS
from tests.simulation.toys import ROWS, ends, shift, shifted

pytestmark = pytest.mark.filterwarnings("ignore::sbi_rui.ReliabilityWarning")


class Rule:
    def __init__(self, propose):
        self.propose = propose


@pytest.mark.parametrize("name", FOR_EMULATORS)
def test_each_built_in_rule_holds_the_samples_mean(name):
    lower, upper = ends(rui.fit(ROWS, shift(shifted), proposal=name, progress=False))[0]
    exact = 2 * 1.96 * ROWS.std() / len(ROWS) ** 0.5
    assert lower < ROWS.mean() < upper and exact < upper - lower < 2 * exact


def test_a_rule_chooses_each_thetas_rows():
    asked, simulated, seen = Counter(), Counter(), []

    def propose(round):
        seen.append(round)
        theta = np.linspace(-3, 3, 10) if round.predict is None else round.hints[:10, 0]
        rows = np.resize([4, 12], 10) * (round.rows // 80)
        if not round.index:
            asked.update(dict(zip(theta, rows, strict=True)))
        return theta[:, None], rows

    def draw(theta, n, rng):
        simulated[theta["mean"]] += n * (len(seen) == 1)
        return shifted(theta, n, rng)

    rui.fit(ROWS, shift(draw), proposal=Rule(propose), progress=False)
    assert +simulated == asked and [each.index for each in seen] == list(range(len(seen)))
    last = seen[-1]
    assert last.rounds == len(seen) and last.uncertainty(last.hints).min() > 0
    assert (
        last.predict(np.array([[ROWS.mean()]])) < last.boundary < last.predict(np.array([[-2.0]]))
    )


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda round: [[0.0], [9.0]], "outside the space"),
        (lambda round: np.zeros((round.remaining + 1, 1)), "It must give from 2 to"),
        (lambda round: ([[0.0], [1.0]], [round.rows, 1]), "to round.rows"),
        (lambda round: round.label([[0.0]]), "a simulator's fit has none"),
    ],
)
def test_a_faulty_rule_is_refused(propose, message):
    with pytest.raises(rui.InputError, match=message):
        rui.fit(ROWS, shift(shifted), proposal=Rule(propose))
