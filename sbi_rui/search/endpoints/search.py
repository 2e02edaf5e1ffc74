"""One set, and the members of it that searches have met."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.endpoints.context import Context
from sbi_rui.search.endpoints.exploration import islands_of
from sbi_rui.search.exact import Exact, LevelSet

__all__ = ["Search"]


class Search(LevelSet):
    """The set is the `context`'s, or that of a stricter `test`, which lies within it.

    Several stricter sets can thus share one exploration. A shallow copy goes on by itself.
    """

    def __init__(
        self, context: Context, rng: np.random.Generator, test: InvertibleTest | None = None
    ) -> None:
        super().__init__(context.exact if test is None else Exact(test), context.boundary)
        self.context, self.rng = context, rng
        self._is_whole = test is None
        self._replicates_met = 0
        self.members = context.known if test is None else context.known[:0]

    def add(self, members: Array) -> None:
        """With those of their twins that the exact test confirms."""
        twins = self.members_among(self.context.twins(members))
        self.members = np.vstack([self.members, self.context.labelled(members), twins])

    def explore(self, replicates: int) -> None:
        """Take in the members that the first so many replicates meet, whatever their objective."""
        for number in range(self._replicates_met, replicates):
            met = islands_of(self.context, number).members
            met = met if self._is_whole else self.members_among(met)
            self.members = np.vstack([self.members, met])
            self._replicates_met = number + 1

    @property
    def nearby(self) -> Array:
        """All the θ at hand that are members, or nearly so."""
        return self.members if self._is_whole else np.vstack([self.context.known, self.members])

    @property
    def has_spikes(self) -> bool:
        return bool(self.context.hints.fixed_entries(self.nearby).any())

    @property
    def work(self) -> float:
        return self.context.options.work(self.exact.spent, self.exact.calls)
