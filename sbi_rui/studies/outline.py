"""The outermost members of one replicate's set, found by the exact test alone."""

from collections.abc import Callable

import numpy as np

from sbi_rui.arrays import Array
from sbi_rui.builder.labels import Exact
from sbi_rui.protocol import InvertibleTest
from sbi_rui.sets.extremes import Extremes
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart

__all__ = ["outline"]

Goals = Callable[[Array], Array]  # (B, P) to (B, G)

_ROUNDS = 40
_PATIENCE = 3  # rounds without a gain
_GAIN = 1e-3  # of a goal's range over the members
_SIMPLE = 2  # up to this dimension, random steps alone reach the ends


def outline(
    test: InvertibleTest, alpha: float, anchors: Array, goals: Goals, rng: np.random.Generator
) -> Array:
    """Members of the set, among them the one with the highest value of each goal.

    The search starts all over the space and at every distance from the `anchors`, so it needs the
    set to be neither connected nor star-shaped. It then steps out from each goal's leader.
    """
    space, boundary = test.space, test.boundary(alpha)
    members = np.vstack(
        [
            space.points[test.score(space.points) <= boundary],
            *(_climb(test, boundary, cell, anchors, goals, rng) for cell in space.solids),
        ]
    )
    if space.dim <= _SIMPLE or not len(members):
        return members
    search = Extremes(Exact(test), boundary, members, rng)
    for k in range(goals(members[:1]).shape[1]):
        search.lowest(lambda theta, k=k: -goals(theta)[:, k])  # type: ignore[misc]
    return search.members


def _climb(
    test: InvertibleTest,
    boundary: float,
    cell: Cell,
    anchors: Array,
    goals: Goals,
    rng: np.random.Generator,
) -> Array:
    chart, width = Chart([cell]), len(cell.lower)

    def members_among(z: Array) -> tuple[Array, Array]:
        z = z.clip(0, 1)
        z = z[test.score(chart.decode(z)) <= boundary]
        return z, np.nan_to_num(goals(chart.decode(z)), posinf=1e300, neginf=-1e300)

    def steps(count: int, shortest: float, longest: float) -> Array:
        lengths = np.exp(rng.uniform(np.log(shortest), np.log(longest), (count, 1)))
        return lengths * rng.standard_normal((count, width))

    starts, count = chart.encode(anchors), 64 * min(cell.dim, 8)
    near = starts[rng.integers(len(starts), size=count)] + steps(count, 1e-6, 0.3)
    z, values = members_among(np.vstack([starts, near, rng.random((count, width))]))
    idle = 0
    for _ in range(_ROUNDS if len(z) else 0):
        leaders = z[values.argmax(axis=0)]
        parents = leaders.repeat(12 * min(cell.dim, _SIMPLE), axis=0)
        moves = steps(len(parents), 2e-3, 1) * np.maximum(np.ptp(z, axis=0), 1e-7)
        along = parents - leaders[rng.integers(len(leaders), size=len(parents))]
        moves += along * steps(len(parents), 2e-3, 1)[:, :1]  # follows a long, tilted set
        found, own = members_among(parents + moves)
        gain = own.max(axis=0, initial=-1e300) - values.max(axis=0)
        idle = 0 if (gain > _GAIN * np.ptp(values, axis=0)).any() else idle + 1
        z, values = np.vstack([z, found]), np.vstack([values, own])
        if idle == _PATIENCE:
            break
    return chart.decode(z)
