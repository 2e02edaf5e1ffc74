"""The default proposal: close in on the boundary from outside and from within."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from sbi_rui.core.arrays import Array, fraction
from sbi_rui.proposals.candidates import evenly
from sbi_rui.proposals.covering import around_hints, covering
from sbi_rui.proposals.growth import grow
from sbi_rui.proposals.outward import from_within
from sbi_rui.proposals.round import Round
from sbi_rui.search.optimize.feasibility import first_members
from sbi_rui.search.sampling.chains import (
    CubeChains,
    Score,
    in_cube,
)
from sbi_rui.search.sampling.subset_simulation import descend, in_groups

__all__ = ["Boundary"]

_LEVELS = np.array([-1, 0.4, 0.4, 0.4, 0.4, 1.5, 1.5, 4])  # in depths, from the boundary

_CANDIDATES = 500  # near the boundary, however few of them a round can test


@dataclass
class Boundary:
    """The first round grows outward from the known members. Each later one is shared between

    - the whole space, uniformly (a share `explore`);
    - the trail of a descent of the surrogate from the whole space, which teaches it the way in;
    - early on, the floors of the surrogate's basins, where an island may lie;
    - chains spread evenly over sets a little smaller and larger than the target. Half come from
      the descent, and half from labelled points, more often from those that it fits badly.
      Some are also pushed onto faces of the space, which have no volume but may hold the target.
      Of these, a small round tests those that fill the widest gaps between the labels.

    In a large mixture, chains spread from the known members instead.
    """

    explore: float = 0.08

    def __post_init__(self) -> None:
        self.explore = fraction(self.explore, "explore")

    def propose(self, round: Round) -> Array:
        space, rng, n = round.space, round.rng, round.remaining
        if round.predict is None:
            hints = round.hints[:4]
            shares = 0.5 ** np.arange(len(hints))
            for hint, share in zip(hints, shares / max(shares.sum(), 1), strict=True):
                grow(round, hint, int(min(0.65, 1 - self.explore) * share * n))
            return space.from_unit(evenly(round, round.remaining))
        if round.is_large:
            return from_within(round, self.explore)
        predict = round.predict

        def score_of(unit: Array) -> Array:
            return predict(space.from_unit(unit))

        count = in_groups(np.clip(max(n / 2, 16 * space.dim), 256, 1024))
        outer = round.boundary + _LEVELS[-1] * round.depth
        descent = descend(score_of, rng.random((count, space.dim)), outer, rng, steps=6)
        early = round.index < round.rounds / 2
        batches = [rng.random((int(np.ceil(self.explore * n)), space.dim))]
        if descent.trail:
            batches.append(
                rng.permutation(np.vstack(descent.trail))[: int(n * (0.2 if early else 0.1))]
            )
        if early:
            floors = _basin_floors(score_of, round, n // 16)
            round.label(space.from_unit(floors))
            _try_for_island(score_of, round, floors, n // 3)
        chosen = round.theta[:0]
        if (left := round.remaining - sum(map(len, batches))) > 0:
            near = _near_boundary(score_of, round, descent.chains, max(left, _CANDIDATES))
            faces = _on_faces(score_of, round, near[:left], outer)[: left // 8]
            round.label(space.from_unit(faces))
            chosen = _filling_gaps(round, space.from_unit(near), left - len(faces))
        return np.vstack([space.from_unit(np.vstack(batches)), chosen])[: round.remaining]


def _filling_gaps(round: Round, near: Array, n: int) -> Array:
    """Those chosen around the hints are tested at once, which keeps them out of the calibration."""
    theta = np.vstack([near, around_hints(round, near)])
    order = round.rng.permutation(len(theta))
    chosen = order[covering(round, theta[order], n)]
    round.label(theta[chosen[chosen >= len(near)]])
    return theta[chosen[chosen < len(near)]]


def _near_boundary(score_of: Score, round: Round, descended: CubeChains, n: int) -> Array:
    rng, count = round.rng, len(descended)
    least = max((round.score <= round.boundary + round.depth).sum(), 2 * round.space.dim)
    near = round.score.argsort()[:least]
    near = rng.permutation(near)[: 8 * count]
    known = in_cube(round.space.to_unit(round.theta[near]), score_of)
    exact = round.score[near]
    error = abs(np.arcsinh((known.value - exact).clip(-1e4, 1e4) / round.depth))
    chance = error + error.mean() + 1e-12
    known = known.take(rng.choice(len(near), count, p=chance / chance.sum()))

    order = rng.permutation(2 * count)
    state, value = np.vstack([descended.state, known.state]), np.r_[descended.value, known.value]
    chains = replace(descended, state=state[order], value=value[order])
    levels = round.boundary + round.depth * rng.choice(_LEVELS, 2 * count)
    snapshots: list[Array] = []
    for sweep in range(4 + -(-n // (2 * count))):
        chains.walk(score_of, np.maximum(levels, chains.value), 8, rng)
        if sweep >= 4:
            snapshots.append(chains.points)
    unit = np.unique(np.vstack(snapshots), axis=0)
    return np.vstack([rng.permutation(unit), rng.random((n, round.space.dim))])[:n]


def _on_faces(score_of: Score, round: Round, unit: Array, level: float) -> Array:
    """The points, each with a coordinate pushed toward a face, that stay below the level."""
    rng, pushed = round.rng, unit.copy()
    entries = np.arange(len(unit)), rng.integers(unit.shape[1], size=len(unit))
    face = rng.integers(2, size=len(unit))
    pushed[entries] = face + (unit[entries] - face) * 10 ** rng.uniform(-4, -1, len(unit))
    return pushed[score_of(pushed) <= level]


def _try_for_island(score_of: Score, round: Round, floors: Array, tests: int) -> None:
    """Follow the exact score down from floors that the surrogate puts outside the set.

    Each try starts as far as it can from the members known by then, since near them a floor is
    only a descent that stopped early.
    """
    assert round.features is not None
    space, keep = round.space, round.remaining - tests
    floors = floors[score_of(floors) > round.boundary]
    if not len(floors) or tests < 150:  # a small round has better uses for its tests
        return
    places = round.features(space.from_unit(floors))
    members = round.rng.permutation(round.theta[round.score <= round.boundary])[:500]
    apart = cdist(places, round.features(members)).min(axis=1) if len(members) else np.inf

    def exact(unit: Array) -> Array:
        return round.label(space.from_unit(unit))

    for _ in range(3):
        k = np.argmax(apart)
        apart = np.minimum(apart, np.linalg.norm(places - places[k], axis=1))
        island = first_members(
            exact, floors[k, None], round.boundary, max(round.remaining - keep, 0)
        )
        if len(island) and score_of(island)[0] > round.boundary + round.depth:
            grow(round, space.from_unit(island)[0], min(tests // 2, round.remaining // 4))


def _basin_floors(score_of: Score, round: Round, n: int) -> Array:
    """Uniform points, each sent downhill on its own. A small island's basin need not be small."""
    rng, unit = round.rng, round.rng.random((n, round.space.dim))
    if not n:
        return unit
    score, size = score_of(unit), np.full((n, 1), 0.05)
    for _ in range(60):
        tried = (unit + size * rng.standard_normal(unit.shape)).clip(0, 1)
        tried_score = score_of(tried)
        better = (tried_score < score) & (score > round.boundary)
        unit[better], score[better] = tried[better], tried_score[better]
        size *= np.where(better, 1.4, 0.88)[:, None]
    return unit
