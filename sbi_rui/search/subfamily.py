"""The set of a mixture with many components to spare, explored with the few that matter.

A test that sees only P_θ gives the same answer however many idle components θ lists. So whatever
depends on the mixing distribution alone is sought in a subfamily, at a cost that does not grow.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.hints import Subfamily
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.projection import Projection, Quantity
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.geometry import Geometry
from sbi_rui.search.optimize.objective import Objective
from sbi_rui.search.sampling.burn_in import snapshots
from sbi_rui.search.sampling.chains import around
from sbi_rui.search.sampling.coordinates import Exchangeable
from sbi_rui.search.symmetry import permuted

__all__ = ["geometry_of"]

_CHAINS, _TUNING_STEPS, _STEPS = 128, 300, 80  # that show a solver the shape of the smaller set
_KEPT = 2000  # of the larger mixture's own members


def geometry_of(test: InvertibleTest, boundary: float, members: Array, **options: Any) -> Geometry:
    if (subfamily := test.search_hints.subfamily()) is None:
        return Geometry(test, boundary, members, **options)
    return _InASubfamily(subfamily, test, boundary, members, **options)


class _InASubfamily(Geometry):
    def __init__(
        self,
        subfamily: Subfamily,
        test: InvertibleTest,
        boundary: float,
        members: Array,
        **options: Any,
    ) -> None:
        super().__init__(test, boundary, members, **options)
        self._subfamily, self._options = subfamily, options

    @cached_property
    def _smaller(self) -> Geometry:
        test, rng = self._subfamily.test, generator(self._seed, "subfamily")
        hints, exact = test.search_hints, Exact(test)
        chart = Exchangeable(test.space.continuous_cells[0], hints.exchangeable)
        with one_thread():
            chains = around(chart, hints.likely()[0], exact, self.boundary, _CHAINS, rng)
            chains.tune(exact, self.boundary, _TUNING_STEPS, rng)
            states = snapshots(chains, exact, self.boundary, _STEPS, rng)[:, 1:]
        return Geometry(test, self.boundary, chart.decode(states), **self._options)

    @cached_property
    def descended(self) -> Array:
        return self._initial_members[:0]

    def _padded(self, projection: Projection) -> Projection:
        return replace(projection, witnesses=self._subfamily.padded(projection.witnesses))

    @cached_property
    def projections(self) -> list[Projection]:
        """Each component takes the first one's part."""
        columns = self.test.search_hints.exchangeable
        assert columns is not None
        firsts = self._subfamily.test.search_hints.exchangeable[0]
        by_column, labels = {}, np.arange(len(columns))
        for role, first in enumerate(firsts):
            projection = self._padded(self._smaller.projections[first])
            for k in labels:
                orders = np.tile(np.roll(labels, k), (len(projection.witnesses), 1))
                witnesses = permuted(projection.witnesses, columns, orders)
                by_column[columns[k, role]] = replace(projection, witnesses=witnesses)
        return [by_column[j] for j in range(len(by_column))]

    @cached_property
    def members(self) -> Array:
        sampled = generator(self._seed, "known").permutation(self._initial_members)[:_KEPT]
        return np.vstack([sampled, self._subfamily.padded(self._smaller.members), self.witnesses])

    def project(
        self, quantities: Sequence[Quantity], *, pieces: bool = True, rough: bool = False
    ) -> list[Projection]:
        few = [quantity for quantity in quantities if quantity.is_of_the_mixing]
        rest = [quantity for quantity in quantities if not quantity.is_of_the_mixing]
        of_few = iter(self._smaller.project(few, pieces=False, rough=rough) if few else [])
        of_rest = iter(super().project(rest, pieces=pieces, rough=rough) if rest else [])
        return [
            self._padded(next(of_few)) if quantity.is_of_the_mixing else next(of_rest)
            for quantity in quantities
        ]

    def outline(self, objectives: Sequence[Objective]) -> Array:
        return self._subfamily.padded(self._smaller.outline(objectives))

    def _search_for(self, purpose: str) -> Search:
        search = self._new_search(self.members[self._exact(self.members) <= self.boundary])
        search.rng = generator(self._seed, purpose)
        return search
