"""A quantity's range over its focused set, which is a thin slab."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import Named
from sbi_rui.search.ends import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.goal import Arrival
from sbi_rui.search.projection import Projection, Quantity, project_from
from sbi_rui.search.remote import remote_terrain
from sbi_rui.search.terrain import Effort, Terrain
from sbi_rui.search.waves import Target, Waves
from sbi_rui.sets.quantities import searchable
from sbi_rui.sharp.focused import Foci, FocusedTest
from sbi_rui.sharp.tests import SharpTest

__all__ = ["Slab", "slabs_of"]

_SEEDS_A_PARAMETER = 40  # θ tried around the fit, whose members give the search the set's shape
_FIRST_MEMBERS = 40  # of those, so many are tried in each quantity's own set
_NONE_FOUND = "None found: no search reached a member of the set for {}."


class Slab(NamedTuple):
    test: FocusedTest
    interval: Projection
    members: Array


def slabs_of(
    sharp: SharpTest, quantities: Sequence[Named], boundary: float, effort: float = 1.0
) -> tuple[list[Slab], list[str]]:
    """Each range has any gaps filled. The doubts are all but those of single ends."""
    rng, doubts = generator(0, "confint"), list(sharp.warnings)
    with one_thread():
        foci = Foci(sharp.within(sharp.window_holding(sharp.hints)), quantities)
        scouted = _scouted(foci.envelope, boundary, effort, rng)
        sought = [searchable(t.quantity, t, boundary, doubts.append) for t in foci.tests]
        searches = [_search_of(test, scouted, rng) for test in foci.tests]
        sailed = _sailed(foci, scouted, searches, sought, rng)
        met = [arrival for own in sailed for arrival in own]
        is_mixture = sharp.model.components is not None  # its far members are idle components
        if not is_mixture and (remote := remote_terrain(scouted, met, rng)):
            further = _sailed(foci, remote, searches, sought, rng)
            sailed = [own + more for own, more in zip(sailed, further, strict=True)]
        found = [
            project_from(search, quantity, sailed[2 * k : 2 * k + 2])
            for k, (search, quantity) in enumerate(zip(searches, sought, strict=True))
        ]
        for test, search in zip(foci.tests, searches, strict=True):
            doubts += test.few_rows + test.doubts(search.members, boundary)
    slabs = list(map(Slab, foci.tests, found, [search.members for search in searches]))
    doubts += [
        _NONE_FOUND.format(own.test.quantity.name) for own in slabs if not own.interval.pieces
    ]
    return slabs, list(dict.fromkeys(doubts))


def _scouted(
    envelope: SharpTest, boundary: float, scale: float, rng: np.random.Generator
) -> Terrain:
    effort = replace(Effort.for_test(envelope, scale), basins=not envelope.is_regular)
    exact = Exact(envelope)
    seeds = envelope.around_fit(_SEEDS_A_PARAMETER * (len(envelope.space.names) + 2), rng)
    return Terrain(exact, boundary, seeds[exact(seeds) <= boundary], effort, seed=0)


def _search_of(test: FocusedTest, scouted: Terrain, rng: np.random.Generator) -> Search:
    exact, boundary = Exact(test), scouted.boundary
    known = np.vstack([test.fits, scouted.known[:_FIRST_MEMBERS], test.space.points])
    known = known[exact(known) <= boundary]
    terrain = Terrain(exact, boundary, known, scouted.effort, 0, scouted.known)
    return Search(terrain, terrain.known, rng)


def _sailed(
    foci: Foci,
    scouted: Terrain,
    searches: list[Search],
    sought: list[Quantity],
    rng: np.random.Generator,
) -> list[list[Arrival]]:
    """The arrivals of waves toward both ends of every quantity, which all sail together."""
    known, boundary = scouted.known, scouted.boundary
    targets = [
        Target(search.terrain, goal.scaled_to(known, scouted.test.space.holds(known)))
        for search, quantity in zip(searches, sought, strict=True)
        for goal in quantity.goals
    ]

    def rooms(theta: Array, aims: Array) -> Array:
        return foci.rooms(theta, aims // 2, boundary)

    return Waves(scouted, targets, rooms, rng).arrivals(known)
