"""What a proposal is told, and the one method that it has."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.spaces import Space

__all__ = ["Proposal", "Round"]


@dataclass
class Round:
    """The state of a build at the start of a round. θ is in the set when its score ≤ `boundary`.

    In a simulator's fit, the emulator takes the surrogate's place, and there is no exact test. The
    counts are then of θ, and `rounds` and `budget` are the least that there will be.

    Attributes:
        space: Where θ must lie. `from_unit` and `to_unit` map it to and from the unit cube.
        index: This round, counted from 0, of `rounds` in all.
        remaining: The exact tests left in this round, of `budget` in the whole build.
        spent: The exact tests spent in earlier rounds.
        theta: The points labelled so far, (N, P), less those that are held out for calibration.
        score: Their exact scores, (N,).
        hints: θ that are known members, (H, P), the lowest score first. There may be none.
        depth: How far below the boundary a typical member scores: a natural unit of score.
        predict: The surrogate's score for a batch of θ. None in the first round.
        features: The surrogate's whitened inputs for a batch of θ. None in the first round.
        label: Runs the exact test on a batch now, out of `remaining`, and returns the scores.
        rng: This round's random numbers.
        seed: The build's seed, for whatever must be the same in every round.
        uncertainty: The standard deviation of `predict`, if the surrogate has one; else None.
        exchangeable: The columns, (K, m), of components whose order changes no prediction.
        is_large: Whether it is a mixture so large that a descent would not reach the set.
        state: The proposal's own numbers and arrays, by name. What it leaves here comes back in
            the next round, and is kept in a checkpoint and in a saved set.
        rows: For a simulator: the rows that this round may simulate.
        clusters: For a simulator: the number of each hint's cluster. Its hints are spread over what
            is not yet ruled out, in no order.
    """

    space: Space
    boundary: float
    index: int
    rounds: int
    remaining: int
    budget: int
    spent: int
    theta: Array
    score: Array
    hints: Array
    depth: float
    predict: Callable[[Array], Array] | None
    features: Callable[[Array], Array] | None
    label: Callable[[Any], Array]
    rng: np.random.Generator
    seed: int
    uncertainty: Callable[[Array], Array] | None = None
    exchangeable: Array | None = None
    is_large: bool = False
    state: dict[str, Any] = field(default_factory=dict)
    rows: int | None = None
    clusters: Array | None = None


class Proposal(Protocol):
    def propose(self, round: Round) -> Any:
        """At most `round.remaining` θ to test, (B, P).

        For a simulator they share `round.rows` equally, unless the pair (θ, each one's rows) is
        returned.

        Keep state only in `round.state`, and draw from `round.rng`: a resumed build then repeats.
        """
