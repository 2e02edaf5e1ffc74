"""The part of a set that lies beyond the window, which a climb may stumble on unprepared."""

from dataclasses import replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.exact import Exact
from sbi_rui.search.goal import Arrival
from sbi_rui.search.terrain import Terrain
from sbi_rui.search.walkers import Walkers

__all__ = ["remote_terrain"]

_WALKERS, _STEPS = 192, 48


def remote_terrain(
    terrain: Terrain, arrivals: list[Arrival], rng: np.random.Generator
) -> Terrain | None:
    """The terrain around those arrivals that stopped beyond the window, if any did.

    Random walks from them show its shape. Climbs that take the main body's shape stall there.
    """
    window = terrain.test.space
    met = [own.theta for own in arrivals if np.isfinite(own.value) and not own.runs_on]
    members = terrain.in_solids(np.vstack([terrain.known[:0], *met]))
    if not len(far := members[~window.holds(members)]):
        return None
    exact = Exact(terrain.test.within(terrain.test.window_holding(far)))
    space = exact.test.space

    def beyond(unit: Array) -> Array:
        return np.where(window.holds(space.from_unit(unit)), np.inf, exact.on_cube(unit))

    walkers = Walkers.at(space.to_unit(far[rng.integers(len(far), size=_WALKERS)]), beyond)
    walkers.walk(beyond, terrain.boundary, _STEPS, rng)
    known = np.vstack([far, space.from_unit(walkers.unit[walkers.value <= terrain.boundary])])
    return Terrain(exact, terrain.boundary, known, replace(terrain.effort, basins=False), seed=0)
