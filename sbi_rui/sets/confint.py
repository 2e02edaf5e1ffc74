"""Focused intervals, which need no build."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.core.errors import warn
from sbi_rui.core.progress import showing
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities import Named, all_named
from sbi_rui.search.ends import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.fleet import Rooms
from sbi_rui.search.goal import Arrival
from sbi_rui.search.projection import Projection, Quantity, project_from
from sbi_rui.search.remote import remote_terrain
from sbi_rui.search.terrain import Effort, Terrain
from sbi_rui.search.waves import Target, Waves
from sbi_rui.sets.exploration import doubts_of_ends
from sbi_rui.sets.quantities import searchable, table_of
from sbi_rui.sharp.focused import Foci, FocusedTest
from sbi_rui.sharp.making import as_sharp
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.splitting.base import ModelTest

__all__ = ["confint", "focused_intervals"]

_SEEDS_A_PARAMETER = 40  # θ tried around the fit, whose members give the search the set's shape
_FIRST_MEMBERS = 40  # of those, so many are tried in each quantity's own set
_NONE_FOUND = "None found: no search reached a member of the set for {}."


def confint(
    test: ModelTest, quantities: Any = None, *, alpha: float = 0.05, progress: bool = True
) -> pd.DataFrame:
    """A focused interval for each quantity: `estimate`, `lower`, `upper` and `at_edge`.

    Each holds by itself, with confidence 1 − α, and not together with the others. In a regular
    model it is about a tenth wider than the sandwich interval. `estimate` is the fit to all rows.

    Args:
        test: From `sharp_test` or `split_test`.
        quantities: What `focus` takes; one, a list, or a dict by name. By default the parameters,
            or for a mixture, quantities that need no labels.
        alpha: Each interval has confidence 1 − α.
        progress: Whether to count the exact tests on the screen, after a few seconds.
    """
    sharp = as_sharp(test)
    asked = all_named(quantities, sharp.model, sharp.guard.space)
    with showing("focused_intervals", progress):
        found, doubts = focused_intervals(sharp, asked, sharp.boundary(alpha))
    for text in doubts:
        warn(text)
    return table_of(asked, found, sharp)


def focused_intervals(
    sharp: SharpTest, quantities: Sequence[Named], boundary: float
) -> tuple[list[Projection], list[str]]:
    """Each quantity's range over its own focused set, with any gaps filled, and doubts of them."""
    rng, doubts = generator(0, "confint"), list(sharp.warnings)
    with one_thread():
        foci = Foci(sharp.within(sharp.window_holding(sharp.hints)), quantities)
        scouted = _scouted(foci.envelope, boundary, rng)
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
    named = {quantity.name: own for quantity, own in zip(quantities, found, strict=True)}
    doubts += [_NONE_FOUND.format(name) for name, own in named.items() if not own.pieces]
    return found, list(dict.fromkeys(doubts + doubts_of_ends(named)))


def _scouted(envelope: SharpTest, boundary: float, rng: np.random.Generator) -> Terrain:
    effort = replace(Effort.for_test(envelope), basins=not envelope.is_regular)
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

    def rooms_under(tests: Foci) -> Rooms:
        return lambda theta, aims: tests.rooms(theta, aims // 2, boundary)

    likeness = foci.rehearsal(rng.permutation(known), boundary)
    rehearsal = None if likeness is None else rooms_under(likeness)
    return Waves(scouted, targets, rooms_under(foci), rng, rehearsal).arrivals(known)
