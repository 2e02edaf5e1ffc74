"""Starts at which another component holds the rank that a sorted quantity asks about.

Two components that differ in every other way may have keys that can pass each other. The quantity
then has a second range of values, which few members show, and to which no slope leads.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.goal import Goal
from sbi_rui.search.sorting import Sorting
from sbi_rui.search.terrain import Terrain

__all__ = ["swapped_starts"]

_TRIED = 24  # members for each component
_PUSHES = 6
_PAST = 0.02  # of a gap's sd: how far a push takes it beyond the swap
_WITHIN_REACH = 0.5  # of a gap's range over the members: a wider one cannot close


def swapped_starts(
    terrain: Terrain, goal: Goal, pool: Array, count: int, rng: np.random.Generator
) -> Array:
    """For each component that might take the rank, the `count` least rejected θ where it has.

    Only a large set needs them, since its waves have few climbs. Its members share one labelling.
    """
    if (sorting := goal.sorting) is None or terrain.labelling is None:
        return pool[:0]
    found, cell = [pool[:0]], terrain.test.space.solids[0]
    bulk, pool = terrain.bulk_in(cell), pool[cell.holds(pool)]
    if len(bulk) < 2 or not len(pool):
        return found[0]
    usual = sorting.parts(bulk)[0].mean(axis=0).argsort()
    for component in np.delete(usual, sorting.rank):
        order = np.insert(usual[usual != component], sorting.rank, component)[None]
        gaps = sorting.under(order, pool)[1]
        if (gaps.max(axis=0) + _WITHIN_REACH * np.ptp(gaps, axis=0) > 0).all():
            theta = cell.into_model(_pushed(sorting, order, rng.permutation(pool)[:_TRIED], bulk))
            theta = theta[(sorting.under(order, theta)[1] > 0).all(axis=1)]
            found.append(theta[terrain.excess(theta).argsort()[:count]] if len(theta) else theta)
    return np.vstack(found)


def _pushed(sorting: Sorting, order: Array, theta: Array, bulk: Array) -> Array:
    """Close the worst gap in turn, and move the rest of θ as it moves with that gap in the bulk."""
    gaps = sorting.under(order, bulk)[1]
    sds = gaps.std(axis=0) + 1e-150
    ways = ((gaps - gaps.mean(axis=0)) / sds).T @ (bulk - bulk.mean(axis=0)) / len(bulk)
    for _ in range(_PUSHES):
        short = _PAST - sorting.under(order, theta)[1] / sds
        theta = theta + short.max(axis=1, keepdims=True).clip(0) * ways[short.argmax(axis=1)]
    return theta
