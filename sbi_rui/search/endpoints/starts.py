"""Generators of starts. Each knows one way in which an end can hide, and nothing of the solver.

To mend a kind of missed end, add a generator here, or candidates to the model that needs them.
`experiments.ends_ablation` shows which problem needs each.
"""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.search.endpoints.context import Context, Islands
from sbi_rui.search.endpoints.exploration import islands_of
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Objective, Result
from sbi_rui.search.symmetry import swapped

__all__ = ["Pool", "at_limits", "at_swaps", "beside", "borrowed", "first_starts"]

_AHEAD = 100  # candidates past the best member that are tested, of four times as many
_AT_A_SWAP = 24  # members that are moved toward each swap
_SHORT_OF_A_LIMIT = 1e-4  # of the way there


class Pool(NamedTuple):
    """What one replicate may start from: `theta`, the most central first, and its `islands`."""

    theta: Array
    islands: Islands

    @classmethod
    def of(cls, search: Search, replicate: int) -> "Pool":
        """The first replicate sees all that is at hand. So that the others differ, each sees only
        half of the members that were known before any end was sought."""
        context, islands = search.context, islands_of(search.context, replicate)
        known = context.windows.in_continuous_cells(context.known if replicate else search.nearby)
        known = search.rng.permutation(known)[: (len(known) + 1) // 2] if replicate else known
        if not len(theta := np.vstack([known, islands.members])):
            return cls(theta, islands)
        centre, low, high = np.quantile(theta, [0.5, 0.1, 0.9], axis=0)
        remoteness = abs((theta - centre) / (high - low + 1e-100)).clip(max=3).sum(axis=1)
        return cls(theta[remoteness.argsort()], islands)


def first_starts(search: Search, objective: Objective, pool: Pool, count: int) -> Array:
    """A quarter each from the front of the pool, from different islands, and from candidates that
    need not be members. The rest are from the pool's outskirts."""
    rng = search.rng
    values = objective.values(pool.theta)
    if not len(usable := pool.theta[values < np.inf]):
        return usable
    ranked = usable[values[values < np.inf].argsort()]
    front = np.unique(np.r_[0, mostly_first(len(ranked), count // 4, rng)[1:]]).astype(int)
    remote = (len(usable) * rng.random(count) ** (1 / 3)).astype(int)
    apart = _on_islands(objective, pool.islands, rng)[: count // 4]
    ahead = _ahead(search, objective, ranked)[: count // 4] if count >= 4 else usable[:0]
    return np.vstack([ranked[front], apart, ahead, usable[remote]])[:count]


def _on_islands(objective: Objective, islands: Islands, rng: np.random.Generator) -> Array:
    """One member of each. A member's own value says little of where a solve from it would end."""
    order = rng.permutation(np.flatnonzero(objective.values(islands.members) < np.inf))
    return islands.members[order[np.sort(np.unique(islands.label[order], return_index=True)[1])]]


def _ahead(search: Search, objective: Objective, ranked: Array) -> Array:
    """Candidates that pass all the `ranked` members, the least rejected first. A solve from one
    heads for the nearest members, which may be on an island that no exploration has met."""
    context = search.context
    if not context.options.has_basins:
        return ranked[:0]
    theta = context.windows.into_continuous_cells(
        context.hints.candidates(ranked, 4 * _AHEAD, search.rng)
    )
    best = objective.values(ranked[:1]) - objective.tolerance
    theta = theta[objective.values(theta) < best][:_AHEAD]
    return theta[context.excess(theta).argsort()]


def at_swaps(search: Search, objective: Objective, pool: Pool, count: int) -> Array:
    """For each component that might take a sorted quantity's rank, the best θ where it has.

    Only under one labelling are the members sure to show which component usually holds it.
    """
    context = search.context
    starts = [pool.theta[:0]]
    inside = pool.theta[context.windows.space.holds(pool.theta)]
    if objective.sorting is not None and context.labelling is not None and len(inside):
        subsample = search.rng.permutation(inside)[:_AT_A_SWAP]
        bulk = context.bulk_around(inside[0])
        for moved in swapped(objective.sorting, subsample, bulk):
            theta = context.windows.into_continuous_cells(moved)
            starts.append(theta[context.excess(theta).argsort()[:count]])
    return np.vstack(starts)


def beside(search: Search, objective: Objective, result: Result, pool: Pool, count: int) -> Array:
    """θ that may lead past the result."""
    if not search.context.options.has_basins:
        return pool.theta[:0]
    return np.vstack([_near(search, result, count), _merged_ahead(objective, result, pool)])


def _near(search: Search, result: Result, count: int) -> Array:
    """The test's own candidates, such as a spike on another row."""
    context = search.context
    return context.windows.into_continuous_cells(
        context.hints.candidates(result.theta[None], count, search.rng)
    )


def _merged_ahead(objective: Objective, result: Result, pool: Pool) -> Array:
    merged = pool.islands.merged
    return merged[objective.values(merged) < result.value - objective.tolerance][:_AHEAD]


def at_limits(search: Search, result: Result) -> Array:
    """The result with one parameter at a time moved to the nearer of its two limits."""
    context, theta = search.context, result.theta
    least, greatest = context.test.space.limits
    columns = np.flatnonzero(np.isfinite(greatest - least) & (least < greatest))
    if not (context.hints.is_lax_at_limits and context.options.has_basins and len(columns)):
        return theta[None][:0]
    nearer = np.where(theta - least < greatest - theta, least, greatest)[columns]
    moved = np.tile(theta, (len(columns), 1))
    moved[np.arange(len(columns)), columns] = nearer + _SHORT_OF_A_LIMIT * (theta[columns] - nearer)
    return context.windows.into_continuous_cells(moved[~np.isclose(moved, theta).all(axis=1)])


def borrowed(
    context: Context, objective: Objective, ends: Array, count: int, rng: np.random.Generator
) -> Array:
    """Other objectives' `ends`, mostly the lowest. What suits one, such as an island or the best
    row for a spike, often suits the rest."""
    theta = np.vstack([context.labelled(ends), context.twins(ends)])
    values = objective.values(theta)
    if not len(ranked := theta[values.argsort()[: (values < np.inf).sum()]]):
        return ranked
    return ranked[np.unique(np.r_[0, mostly_first(len(ranked), count, rng)[1:]]).astype(int)]
