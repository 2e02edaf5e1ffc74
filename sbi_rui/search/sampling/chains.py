"""A population of Metropolis chains, each uniform on the points whose score is at most a level."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.coordinates import Exchangeable, Probits, to_cube, to_normal
from sbi_rui.search.sampling.ensemble_moves import EnsembleMoves
from sbi_rui.search.sampling.fitted_moves import STEPS_A_FIT, FittedMoves

__all__ = ["Chains", "CubeChains", "MixtureChains", "Score", "around", "at_members", "in_cube"]

Score = Callable[[Array], Array]  # points, (B, d), to values, (B,)
_Coordinates = TypeVar("_Coordinates", Probits, Exchangeable)
_Moves = TypeVar("_Moves", EnsembleMoves, FittedMoves)

_FIRST_STEPS = 10.0 ** np.arange(-5.1, 0.4, 0.3)  # tried along each coordinate from a start
_HALVINGS = 20  # of a first step that left the set


@dataclass
class Chains(Generic[_Coordinates, _Moves]):
    """A row of `state` is one chain, and `value` is its score."""

    coordinates: _Coordinates
    moves: _Moves
    state: Array
    value: Array
    evaluations: int = 0

    def __len__(self) -> int:
        return len(self.state)

    @property
    def points(self) -> Array:
        return self.coordinates.decode(self.state)

    def take(self, which: Array) -> Self:
        moves = copy.deepcopy(self.moves)
        return replace(self, moves=moves, state=self.state[which], value=self.value[which])

    def rescored(self, score: Score) -> Self:
        """Copies, with the same moves, that can go on under another score."""
        return replace(self.take(np.arange(len(self))), value=score(self.points))

    def walk(
        self, score: Score, level: float | Array, steps: int, rng: np.random.Generator
    ) -> float:
        """Gives the share that moved. `level` may be one a chain; a chain above it only falls."""
        return self._run(score, level, steps, rng, tuning=False)

    def tune(
        self, score: Score, level: float | Array, steps: int, rng: np.random.Generator
    ) -> None:
        """Walk, and let the moves adapt freely. The chains need not stay uniform meanwhile."""
        self._run(score, level, -(-steps // STEPS_A_FIT) * STEPS_A_FIT, rng, tuning=True)

    def _run(
        self, score: Score, level: float | Array, steps: int, rng: np.random.Generator, tuning: bool
    ) -> float:
        moved = np.zeros(len(self), dtype=bool)
        log_prior = self.coordinates.log_prior
        for step in range(steps):
            self.state = self.moves.prepare(self.state, step, tuning, rng)
            move = self.moves.propose(self.state, step, rng)
            log_ratio = move.log_ratio + log_prior(move.state) - log_prior(self.state)
            taken = log_ratio > -rng.standard_exponential(len(self))
            value = self.value.copy()
            if taken.any():  # only those that the prior accepts are worth a score
                value[taken] = score(self.coordinates.decode(move.state[taken]))
            self.evaluations += int(taken.sum())
            taken &= value <= np.maximum(level, self.value)
            self.moves.adapt(move, taken, tuning)
            self.state[taken], self.value[taken] = move.state[taken], value[taken]
            moved |= taken
        return float(moved.mean())


CubeChains = Chains[Probits, EnsembleMoves]  # their points are those of the unit cube
MixtureChains = Chains[Exchangeable, FittedMoves]  # their points are θ


def in_cube(unit: Array, score: Score | Array) -> CubeChains:
    """At these points of the cube, whose scores may be known already."""
    z = to_normal(unit)
    if callable(score):
        return Chains(Probits(), EnsembleMoves(), z, score(to_cube(z)), len(z))
    return Chains(Probits(), EnsembleMoves(), z, score)


def at_members(
    coordinates: Exchangeable, theta: Array, score: Score, rng: np.random.Generator
) -> MixtureChains:
    y = coordinates.encode(theta, rng)
    return _fitted(coordinates, coordinates.nearest_to(y, y[0], np.ones(y.shape[1])), score)


def around(
    coordinates: Exchangeable,
    start: Array,
    score: Score,
    level: float,
    count: int,
    rng: np.random.Generator,
) -> MixtureChains:
    """From one member, which is scattered about as far as each coordinate alone allows."""
    centre, size = coordinates.encode(start[None], rng)[0], len(start)
    moves = np.multiply.outer(np.r_[_FIRST_STEPS, -_FIRST_STEPS], np.eye(size))
    inside = score(coordinates.decode((centre + moves).reshape(-1, size))) <= level
    allowed = inside.reshape(2, -1, size).cumprod(axis=1).sum(axis=1).max(axis=0)
    reach = _FIRST_STEPS[(allowed - 1).clip(0)]
    steps = rng.standard_normal((count, size)) * (reach / size**0.5 + (reach > 1) / 4)
    outside = np.arange(count)
    for _ in range(_HALVINGS):
        outside = outside[score(coordinates.decode(centre + steps[outside])) > level]
        steps[outside] /= 2
        if not len(outside):
            break
    return _fitted(coordinates, centre + steps, score)


def _fitted(coordinates: Exchangeable, y: Array, score: Score) -> MixtureChains:
    return Chains(coordinates, FittedMoves(coordinates, y), y, score(coordinates.decode(y)), len(y))
