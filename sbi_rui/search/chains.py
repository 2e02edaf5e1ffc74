"""Markov chains that spread from known members over a set of many dimensions.

A descent from the whole space takes a level for every halving of the volume, which is hundreds of
levels here, and loses its way among a mixture's local fits. These chains start inside instead. They
never branch, so once they have forgotten their starts they are independent.
"""

import copy
from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.moves import Moves, Shape
from sbi_rui.search.unbounded import Unbounded

__all__ = ["Chains"]

Score = Callable[[Array], Array]  # θ, (B, P), to (B,)

_STEPS_A_FIT = 10  # between fits of the shape, while tuning
_FIRST_STEPS = 10.0 ** np.arange(-5.1, 0.4, 0.3)  # tried along each coordinate from a start
_HALVINGS = 20


class Chains:
    """Each stays uniform on {score ≤ its level}. One that lies above its level may only go down."""

    def __init__(self, chart: Unbounded, y: Array, score: Score, level: float | Array) -> None:
        self.chart, self.y, self.score, self.level = chart, y, score, level
        self.evaluations = 0
        self.value = self._scored(y)
        self._moves, self.shape = Moves(chart), Shape(y)

    @classmethod
    def at(
        cls, chart: Unbounded, theta: Array, score: Score, level: float, rng: np.random.Generator
    ) -> "Chains":
        y = chart.encode(theta, rng)
        return cls(chart, chart.nearest_to(y, y[0], np.ones(y.shape[1])), score, level)

    @classmethod
    def around(
        cls,
        chart: Unbounded,
        start: Array,
        score: Score,
        level: float,
        count: int,
        rng: np.random.Generator,
    ) -> "Chains":
        """From one member, which is scattered about as far as each coordinate alone allows."""
        centre, size = chart.encode(start[None], rng)[0], len(start)
        moves = np.multiply.outer(np.r_[_FIRST_STEPS, -_FIRST_STEPS], np.eye(size))
        inside = (score(chart.decode((centre + moves).reshape(-1, size))) <= level).reshape(
            2, -1, size
        )
        reach = _FIRST_STEPS[(inside.cumprod(axis=1).sum(axis=1).max(axis=0) - 1).clip(0)]
        steps = rng.standard_normal((count, size)) * (reach / size**0.5 + (reach > 1) / 4)
        outside = np.arange(count)
        for _ in range(_HALVINGS):
            outside = outside[score(chart.decode(centre + steps[outside])) > level]
            steps[outside] /= 2
            if not len(outside):
                break
        return cls(chart, centre + steps, score, level)

    def following(self, score: Score) -> "Chains":
        """Copies, with the same moves, that go on under this score."""
        other = copy.deepcopy(self, {id(self.score): score})
        other.value = score(other.theta)
        return other

    @property
    def traits(self) -> Array:
        """What shows whether the chains have settled: θ, and how far below its level each lies."""
        depth = np.log(abs(self.level - self.value).clip(1e-6, 1e6))
        return np.column_stack([self.chart.invariants(self.y), depth])

    @property
    def theta(self) -> Array:
        return self.chart.decode(self.y)

    def _scored(self, y: Array) -> Array:
        self.evaluations += len(y)
        return self.score(self.chart.decode(y)) if len(y) else np.empty(0)

    def tune(self, steps: int, rng: np.random.Generator) -> None:
        """Walk, and adapt the moves. Like components get like labels, so that one shape fits."""
        chart = self.chart
        for _ in range(-(-steps // _STEPS_A_FIT)):
            self.y = chart.nearest_to(self.y, self.y.mean(axis=0), self.y.std(axis=0))
            self.shape.learn(chart.shuffled(self.y, rng) if chart.is_pooled else self.y)
            for _ in range(_STEPS_A_FIT):
                self._step(rng, adapting=True)

    def walk(self, steps: int, rng: np.random.Generator) -> None:
        for _ in range(steps):
            self._step(rng, adapting=False)

    def _step(self, rng: np.random.Generator, adapting: bool) -> None:
        self.y = self.chart.rescaled(self.y, rng)
        move = self._moves.propose(self.y, self.shape, rng)
        log_ratio = move.log_ratio + self.chart.log_prior(move.y) - self.chart.log_prior(self.y)
        taken = log_ratio > -rng.standard_exponential(len(self.y))
        value = self.value.copy()
        value[taken] = self._scored(move.y[taken])
        taken &= value <= np.maximum(self.level, self.value)
        if adapting:
            self._moves.adapt(move, taken)
        self.y[taken], self.value[taken] = move.y[taken], value[taken]
