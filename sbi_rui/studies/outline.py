"""The outermost members of one replicate's set, found by the exact test alone."""

import math
from collections.abc import Sequence

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.endpoint import End
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.projection import rough_ends
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Function, Objective
from sbi_rui.spaces import Cell, Space
from sbi_rui.spaces.chart import Chart

__all__ = ["outline"]

_ROUNDS = 40
_PATIENCE = 3  # rounds without a gain
_GAIN = 1e-3  # of an objective's range over the members
_TESTS = 20_000  # the effort of looking for further islands
_SIMPLE = 3  # up to this dimension, random steps alone come within about 1% of the ends


def outline(
    test: InvertibleTest,
    alpha: float,
    anchors: Array,
    objectives: Sequence[Objective],
    rng: np.random.Generator,
) -> tuple[Array, list[End]]:
    """Members of the set, and the least value of each objective over it.

    The search starts all over the space and at every distance from the `anchors`, so it needs the
    set to be neither connected nor star-shaped. It then steps out from each objective's leader.
    If that is not enough, or the window is in the way, an optimiser follows.
    """
    test = test.within(test.space.including(anchors))
    space, boundary, functions = (
        test.space,
        test.boundary(alpha),
        [objective.function for objective in objectives],
    )
    members = np.vstack(
        [
            space.points[test.score(space.points) <= boundary],
            *(
                _by_random_steps(test, boundary, cell, anchors, functions, rng)
                for cell in space.continuous_cells
            ),
        ]
    )
    if not len(members):
        return members, [End(math.nan)] * len(objectives)
    if space.dim <= _SIMPLE and not _meets_window(space, members):
        least = [float(function(members).min()) for function in functions]
        return members, [End(value) for value in least]
    search = Search(
        Context(test, boundary, members, Options(_TESTS), int(rng.integers(2**62))), rng
    )
    ends = rough_ends(search, objectives)
    return search.members, ends


def _meets_window(space: Space, members: Array) -> bool:
    outermost = members[np.unique([members.argmin(axis=0), members.argmax(axis=0)])]
    return any(
        Chart([cell]).at_window_edge(theta).any()
        for cell in space.continuous_cells
        for theta in outermost[cell.holds(outermost)]
    )


def _by_random_steps(
    test: InvertibleTest,
    boundary: float,
    cell: Cell,
    anchors: Array,
    functions: Sequence[Function],
    rng: np.random.Generator,
) -> Array:
    chart, width = Chart([cell]), len(cell.lower)

    def members_among(z: Array) -> tuple[Array, Array]:
        z = z.clip(0, 1)
        z = z[test.score(chart.decode(z)) <= boundary]
        theta = chart.decode(z)
        return z, np.column_stack([function(theta) for function in functions]).clip(-1e300, 1e300)

    def steps(count: int, shortest: float, longest: float) -> Array:
        lengths = np.exp(rng.uniform(np.log(shortest), np.log(longest), (count, 1)))
        return lengths * rng.standard_normal((count, width))

    starts, count = chart.encode(anchors), 64 * min(cell.dim, 8)
    near = starts[rng.integers(len(starts), size=count)] + steps(count, 1e-6, 0.3)
    z, values = members_among(np.vstack([starts, near, rng.random((count, width))]))
    idle = 0
    for _ in range(_ROUNDS if len(z) else 0):
        leaders = z[values.argmin(axis=0)]
        parents = leaders.repeat(12 * min(cell.dim, _SIMPLE), axis=0)
        moves = steps(len(parents), 2e-3, 1) * np.maximum(np.ptp(z, axis=0), 1e-7)
        along = parents - leaders[rng.integers(len(leaders), size=len(parents))]
        moves += along * steps(len(parents), 2e-3, 1)[:, :1]  # follows a long, tilted set
        reached, their_values = members_among(parents + moves)
        gain = values.min(axis=0) - their_values.min(axis=0, initial=1e300)
        idle = 0 if (gain > _GAIN * np.ptp(values, axis=0)).any() else idle + 1
        z, values = np.vstack([z, reached]), np.vstack([values, their_values])
        if idle == _PATIENCE:
            break
    leading = values.argsort(axis=0)[:3].ravel()
    return chart.decode(z[np.union1d(leading, np.arange(0, len(z), len(z) // count + 1))])
