"""Batches for a surrogate that knows its own error."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array, positive
from sbi_rui.core.errors import InputError
from sbi_rui.proposals.candidates import first_batch, near_the_lowest
from sbi_rui.proposals.round import Round
from sbi_rui.search.optimize.objective import Objective, SearchProblem, Start
from sbi_rui.search.optimize.sqp import solve
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.search.sampling.chains import (
    Score,
    in_cube,
)
from sbi_rui.search.sampling.subset_simulation import descend
from sbi_rui.spaces import Box

__all__ = ["Uncertain"]

_CHAINS, _ANYWHERE, _NEARBY = 192, 1000, 2000  # candidates of each kind
_DESCENT = 40_000  # the most predictions that it may take
_FARTHEST = 8  # toward each end, the candidates that may start
_ITERATIONS, _TOLERANCE = 25, 1e-4
_BOLD = 3  # times the width. At a sharp tip, the surrogate is surer than it should be.
_EXPLORE = 0.1  # the share of a batch that lies far out, in case the surrogate is wrongly sure


@dataclass
class Uncertain:
    """Test where `width` × (the surrogate's sd) most exceeds its distance from the boundary.

    A batch is spread out, so that its tests do not tell the same thing. After the first rounds, up
    to two fifths of it go to the ends of the parameters' intervals: to the farthest θ that may be
    members, and to bolder guesses beyond those. The last round tests the farthest θ that surely are
    members, which confirm the ends.
    """

    width: float = 2.0

    def __post_init__(self) -> None:
        self.width = positive(self.width, "width")

    def propose(self, round: Round) -> Array:
        space, rng, n = round.space, round.rng, round.remaining
        if round.predict is None:
            return first_batch(round)
        if round.uncertainty is None:
            raise InputError("The proposal 'uncertain' needs a surrogate that has an sd: use 'gp'.")
        outer, inner = (_bound(round, sign * self.width) for sign in (-1, 1))
        candidates = np.vstack(
            [
                rng.random((_ANYWHERE, space.dim)),
                near_the_lowest(round, _NEARBY),
                _walked(round, outer),
            ]
        )
        chosen = _farther_out(round, rng.binomial(n, _EXPLORE))
        if round.index >= round.rounds / 4:
            is_last = round.index == round.rounds - 1
            bounds = [inner] if is_last else [outer, _bound(round, -_BOLD * self.width)]
            ends = np.vstack([_ends(round, bound, candidates) for bound in bounds])
            chosen = np.vstack([rng.permutation(ends)[: n if is_last else 2 * n // 5], chosen])[:n]
        return space.from_unit(self._spread_out(round, candidates, chosen))

    def _promise(self, round: Round, unit: Array) -> Array:
        """The straddle, on the scale on which the surrogate was fitted."""
        assert round.predict is not None and round.uncertainty is not None
        theta = round.space.from_unit(unit)
        excess = (round.predict(theta) - round.boundary) / round.depth + 1e-12
        shrink = np.arcsinh(excess) / excess
        return shrink * (self.width * round.uncertainty(theta) / round.depth - abs(excess))

    def _spread_out(self, round: Round, candidates: Array, chosen: Array) -> Array:
        """Each choice takes the promise of candidates that are nearer to it than to a label."""
        from scipy.spatial.distance import cdist

        assert round.features is not None
        promise = self._promise(round, candidates)
        best = promise.argsort()[::-1][: max(40 * round.remaining, 600)]
        candidates, promise = candidates[best], promise[best]
        promise = promise - min(promise[min(4 * round.remaining, len(best) - 1)], 0) + 1e-12
        places = round.features(round.space.from_unit(candidates))
        gaps = cdist(places, round.features(round.theta)).min(axis=1) + 1e-12
        nearness = np.ones(len(best))
        for k in range(round.remaining):
            if k >= len(chosen):
                chosen = np.vstack([chosen, candidates[(promise.clip(1e-12) * nearness).argmax()]])
            taken = round.features(round.space.from_unit(chosen[k : k + 1]))
            nearness *= 1 - np.exp(-((cdist(places, taken)[:, 0] / gaps) ** 2) / 2)
        return chosen


def _farther_out(round: Round, count: int) -> Array:
    """Uniform points, of which half are drawn part of the way toward the lowest label."""
    rng, lowest = round.rng, round.space.to_unit(round.theta[[round.score.argmin()]])
    shares = (10 ** rng.uniform(-0.8, 0.8, (count, 1))).clip(max=1)
    return lowest + shares * (rng.random((count, round.space.dim)) - lowest)


def _bound(round: Round, sds: float) -> Score:
    def score_of(unit: Array) -> Array:
        assert round.predict is not None and round.uncertainty is not None
        theta = round.space.from_unit(unit)
        return round.predict(theta) + sds * round.uncertainty(theta)

    return score_of


def _walked(round: Round, outer: Score) -> Array:
    """Points all over the θ that may be members, and on the way there."""
    rng, start = round.rng, round.rng.random((_CHAINS, round.space.dim))
    descent = descend(outer, start, round.boundary, rng, steps=4, evaluations=_DESCENT)
    snapshots, chains = descent.trail[-2:], descent.chains
    if not descent.reached and len(members := round.theta[round.score <= round.boundary]):
        chains = in_cube(round.space.to_unit(rng.choice(members, _CHAINS)), outer)
    for _ in range(8):
        chains.walk(outer, np.maximum(round.boundary, chains.value), 4, rng)
        snapshots.append(chains.points)
    return np.vstack(snapshots)


def _ends(round: Round, score_of: Score, candidates: Array) -> Array:
    """For each side of each coordinate, the farthest point at or below the boundary."""
    dim, inside = round.space.dim, candidates[score_of(candidates) <= round.boundary]
    if len(inside) <= dim:
        return inside[:0]

    def slacks(unit: Array, _: Array) -> Array:
        return (round.boundary - score_of(unit))[:, None] / round.depth

    directions = np.vstack([np.eye(dim), -np.eye(dim)])
    in_window = np.ones(len(inside), dtype=bool)
    objectives = [
        Objective(partial(np.inner, direction)).scaled_to(inside, in_window)
        for direction in directions
    ]
    farthest = [
        inside[round.rng.choice((inside @ direction).argsort()[:_FARTHEST])]
        for direction in directions
    ]
    cube = Windows(Box(**{f"x{j}": (0, 1) for j in range(dim)}))
    starts = [Start(point, k, k, _TOLERANCE) for k, point in enumerate(farthest)]
    problem = SearchProblem(objectives, slacks, cube, lambda _: inside)
    return np.array(
        [solution.theta for solution in solve(problem, starts, _ITERATIONS, narrow=False)]
    )
