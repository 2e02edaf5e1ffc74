"""A quantity's range over its focused set, which is a thin slab."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities.named import Named
from sbi_rui.results.quantities import searchable
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.endpoints.projection import Projection, project_each
from sbi_rui.search.endpoints.search import Search
from sbi_rui.sharp.focused import FocusedBatch, FocusedTest
from sbi_rui.sharp.tests import SharpTest

__all__ = ["Slab", "slabs_of"]

_SEEDS_A_PARAMETER = 40  # θ tried around the fit, whose members give the search the set's shape
_NONE_FOUND = "None found: no search reached a member of the set for {}."


class Slab(NamedTuple):
    test: FocusedTest
    interval: Projection
    members: Array


def slabs_of(
    sharp: SharpTest, quantities: Sequence[Named], boundary: float, effort: float = 1.0
) -> tuple[list[Slab], list[str]]:
    """Each range has any gaps filled. The diagnostics are all but those of single ends."""
    rng, diagnostics = generator(0, "confint"), list(sharp.warnings)
    with one_thread():
        batch = FocusedBatch(sharp.within(sharp.window_holding(sharp.hints)), quantities)
        context = _context_of(batch.envelope, boundary, effort, rng)
        sought = [searchable(t.quantity, t, boundary, diagnostics.append) for t in batch.tests]
        searches = [Search(context, rng, test) for test in batch.tests]
        for search in searches:
            search.add(search.members_among(np.vstack([sharp.fits, sharp.space.points])))
        intervals = project_each(searches, sought, partial(batch.constraints, boundary=boundary))
        for test, search in zip(batch.tests, searches, strict=True):
            diagnostics += test.few_rows + test.description.diagnostics(search.members, boundary)
    slabs = list(map(Slab, batch.tests, intervals, [search.members for search in searches]))
    diagnostics += [
        _NONE_FOUND.format(slab.test.quantity.name) for slab in slabs if not slab.interval.pieces
    ]
    return slabs, list(dict.fromkeys(diagnostics))


def _context_of(
    envelope: SharpTest, boundary: float, effort: float, rng: np.random.Generator
) -> Context:
    options = replace(Options.for_test(envelope, effort), has_basins=not envelope.is_regular)
    seeds = envelope.around_fit(_SEEDS_A_PARAMETER * (len(envelope.space.names) + 2), rng)
    return Context(envelope, boundary, seeds[envelope.scores(seeds) <= boundary], options, seed=0)
