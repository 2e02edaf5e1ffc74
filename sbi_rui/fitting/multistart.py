"""The one search for minima, behind every pilot, local fit and held fit.

1. All the starts descend together, on a subsample if the rows are many. The best go on for longer.
2. The best point so far is moved, and descends again, for as long as that gains.
3. The distinct minima go on to all the rows.

How a point descends is up to a `Step`. Each point belongs to a numbered *problem*, such as one cell
of a space, one of several samples, or one value of a quantity. Only its points compete with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["NEGLIGIBLE", "Moves", "Plan", "Solution", "Step", "multistart", "promising"]

NEGLIGIBLE = 0.01  # a gain in the loss summed over rows: about a seventh of a standard error

Moves = Callable[[Array, int], Array]  # from a problem's best point, and its number, to new starts


@dataclass(frozen=True, eq=False)
class Solution:
    """Where some descents ended. Every field has an entry for each.

    A point `has_collapsed` if a scale has shrunk onto a few rows. It is only a last resort.
    """

    points: Array
    values: Array
    problem: Array
    converged: Array
    has_collapsed: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ([getattr(each, field.name) for each in (self, other)] for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    @property
    def ranks(self) -> Array:
        """Each point's place within its problem, from 0. Of two that tie, the earlier wins."""
        order = np.lexsort([self.values, self.has_collapsed, self.problem])
        ranks = np.empty(len(order), int)
        ranks[order] = np.arange(len(order)) - self.problem[order].searchsorted(self.problem[order])
        return ranks

    def best(self, count: int = 1) -> Self:
        """So many of each problem, by problem and then by rank."""
        order = np.lexsort([ranks := self.ranks, self.problem])
        return self[order[ranks[order] < count]]


class Plan(NamedTuple):
    """How long a step needs, in iterations, and for how many points of each problem."""

    trial: int  # for every start
    finalists: int = 0  # and the first start, which is the model's or the user's own guess
    finish: int = 0  # for those
    rounds: int = 0  # the most times that the best point is moved
    kept: int = 1  # the distinct minima that are returned, or go on from a subsample
    polish: int = 0  # for those, on all the rows
    follow: int = 0  # for those, where there was no subsample


Ends = TypeVar("Ends", bound=Solution)


class Step(ABC, Generic[Ends]):
    """A loss on some rows, and a way down it."""

    plan: Plan

    @abstractmethod
    def descend(self, starts: Array, problem: Array, iterations: int) -> Ends: ...

    def distinct(self, solution: Ends) -> Ends:
        """Without the points that only repeat a better one, and in the order of preference."""
        return solution.best(len(solution))

    def least_gain(self, value: float) -> float:
        """What a move must gain on a loss of this value, for another to be tried."""
        return NEGLIGIBLE


def multistart(
    step: Step[Ends],
    starts: Array,
    problem: Array,
    *,
    on_subsample: Step[Ends] | None = None,
    moves: Moves | None = None,
) -> Ends:
    """The distinct minima, as the `step` orders them."""
    rough, plan = on_subsample or step, step.plan
    solution = _raced(rough, starts, problem, plan.finalists, keeps_first=True)
    best = solution.best()
    for _ in range(plan.rounds if moves else 0):
        assert moves is not None
        best = best[np.isfinite(best.values)]
        moved = [moves(point, k) for point, k in zip(best.points, best.problem, strict=True)]
        if not sum(counts := [len(points) for points in moved]):
            break
        further = _raced(rough, np.vstack(moved), best.problem.repeat(counts), 1, keeps_first=False)
        solution, rivals = solution + further, further.best()
        before = best.values[best.problem.searchsorted(rivals.problem)]
        best = rivals[before - rivals.values > [rough.least_gain(value) for value in before]]
    solution = rough.distinct(solution)
    if not (iterations := plan.follow if rough is step else plan.polish) or not len(solution):
        return solution
    solution = solution[solution.ranks < plan.kept]
    return step.distinct(step.descend(solution.points, solution.problem, iterations))


def _raced(
    step: Step[Ends], starts: Array, problem: Array, finalists: int, keeps_first: bool
) -> Ends:
    solution = step.descend(starts, problem, step.plan.trial)
    if not step.plan.finish:
        return solution
    goes_on = solution.ranks < finalists
    goes_on[np.unique(problem, return_index=True)[1]] |= keeps_first
    finished = step.descend(solution.points[goes_on], problem[goes_on], step.plan.finish)
    return (finished + solution[~goes_on])[np.argsort(~goes_on, kind="stable").argsort()]


def promising(values: Array, count: int, rng: np.random.Generator) -> Array:
    """The places of so many starts with a finite loss: the best half, and others at random."""
    order = values.argsort()[: np.isfinite(values).sum()]
    return np.r_[order[: count // 2], rng.permutation(order[count // 2 :])[: count // 2]]
