"""What is known of a set before any end is sought."""

from typing import NamedTuple

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.options import Options
from sbi_rui.search.exact import Exact, LevelSet
from sbi_rui.search.optimize.windows import Windows
from sbi_rui.search.symmetry import TOLD_APART, Labelling

__all__ = ["Context", "Islands"]

_BULK = 600  # members that give the solver the set's shape, or 12 a parameter if that is more


class Islands(NamedTuple):
    """An *island* is a group of members that straight lines inside the set join to one of them. A
    bent set therefore counts as several, which is as it should be: each may lead to another end.

    Attributes:
        members, label: Members, and each one's island.
        merged: Further members, in which some of a mixture's components lie in one place.
    """

    members: Array
    label: Array
    merged: Array

    @property
    def are_several(self) -> bool:
        return len(set(self.label)) > 1


class Context(LevelSet):
    """The set {θ: score ≤ `boundary`}, some `known` members, and what each replicate has explored.

    None of it depends on an objective, or on an earlier answer.
    """

    def __init__(
        self, test: InvertibleTest, boundary: float, known: Array, options: Options, seed: int
    ) -> None:
        super().__init__(Exact(test), boundary)
        self.hints, self.options, self.seed = test.search_hints, options, seed
        self.windows = Windows(test.space, self.hints.fixed_entries)
        self.labelling = self._labelling_for(known[test.space.holds(known)])
        self.known = self.labelled(known)
        self.explored: list[Islands] = []
        shuffled = generator(seed, "bulk").permutation(self.known)
        most = max(_BULK, 12 * known.shape[1])
        self._bulk = {
            cell: shuffled[cell.holds(shuffled)][:most] for cell in test.space.continuous_cells
        }

    def bulk_around(self, theta: Array) -> Array:
        return self._bulk[self.windows.of(theta)]

    def twins(self, theta: Array) -> Array:
        """The θ under their other labels; or under one `labelling`, none."""
        return self.test.relabelled(theta) if self.labelling is None else theta[:0]

    def labelled(self, theta: Array) -> Array:
        return theta if self.labelling is None else self.labelling(theta)

    def _labelling_for(self, members: Array) -> Labelling | None:
        """In many dimensions a solver needs the shape of one copy of the set, and not of all."""
        columns, rng = self.hints.exchangeable, generator(self.seed, "labelling")
        if self.options.is_large and columns is not None and len(members):
            is_told_apart = len(columns) <= TOLD_APART
            return Labelling(columns, rng.permutation(members)[:_BULK]) if is_told_apart else None
        return None
