"""What is known of a set before any goal is pursued: members, sorted into islands.

An *island* is a group of members that straight lines inside the set join to one of them. A bent
set therefore counts as several, which is as it should be: each may lead to another end.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator, mostly_first
from sbi_rui.protocol import InvertibleTest
from sbi_rui.search.exact import Exact
from sbi_rui.search.labelling import TOLD_APART, Labelling
from sbi_rui.search.scouting import SLIDE_ITERATIONS, into_model, near_misses, probes, slide_from
from sbi_rui.spaces import Cell

__all__ = ["Effort", "Islands", "Terrain"]

_WORK = 4e9  # density evaluations that a search plans for: some seconds on one core
_CALLS = 10_000  # so many small batches take about as long, whatever their size
_ALGEBRA = 3  # density evaluations for each test and each squared dimension
_DEARER = 10  # what a call counts for where calls are dear
_CLIMBED_PARAMETERS = 400  # climbs in a pass × parameters: some seconds of the optimiser's calls
_FLEET_PARAMETERS = 3000  # climbs in a wave × parameters: a second or two of their own algebra
_BULK = 600  # members that give the optimiser the set's shape, or 12 a parameter if that is more
_SORTED = 120  # known members, and as many new ones, that one pass sorts into islands
_MOST_ISLANDS = 10  # after so many, each member that is left counts as an island of its own
_ALONG = np.array([0.5, 0.2, 0.8])  # where a line between two members is tested


@dataclass(frozen=True)
class Effort:
    """How hard to search, from the exact `tests` that are affordable. Two passes always run."""

    tests: int
    basins: bool = True  # whether the score may have basins that no known member lies in

    @classmethod
    def for_test(cls, test: InvertibleTest, scale: float = 1.0) -> "Effort":
        """In a large set the optimiser's own algebra may cost more than the tests."""
        cost = (test.cost or 1) + _ALGEBRA * test.space.dim**2 * test.is_large
        return cls(max(1, int(scale * np.clip(_WORK / cost, 2e4, 2e6))))

    @property
    def candidates(self) -> int:
        """The candidates that a pass tries."""
        return int(np.clip(self.tests / 100, 100, 2000))

    @property
    def crowd(self) -> int:
        """The members of islands that take random steps toward a goal in a pass."""
        return int(np.clip(self.tests / 4000, 16, 250))

    def slides(self, parameters: int) -> int:
        """The starts of each kind that a pass follows downhill."""
        return int(np.clip(self.tests / (20 * SLIDE_ITERATIONS * (2 * parameters + 3)), 2, 12))

    def climbs(self, goals: int, parameters: int) -> int:
        """The islands from which a pass climbs toward each goal, at some 40 iterations each."""
        by_tests = self.tests / (2 * 40 * goals * (parameters + 1))
        by_calls = _CLIMBED_PARAMETERS / (max(goals, 6) * parameters)  # more take more iterations
        return int(np.clip(min(by_tests, by_calls), 2, 8))

    def fleet(self, goals: int, parameters: int, is_large: bool) -> int:
        """The climbs toward each goal in a wave, at some 10 slopes each."""
        by_tests = self.tests / (2 * 10 * goals * (parameters + 1))
        if is_large:  # its algebra is counted among the tests
            return int(np.clip(by_tests, 1, 4))
        by_algebra = _FLEET_PARAMETERS / (goals * parameters * max(1, parameters / 12))
        return int(np.clip(min(by_tests, by_algebra), 2, 24))


class Islands(NamedTuple):
    members: Array
    label: Array  # each member's island


class Terrain:
    """Each pass of a search gets its own islands, which depend on no goal and no earlier answer."""

    def __init__(
        self,
        exact: Exact,
        boundary: float,
        known: Array,
        effort: Effort,
        seed: int,
        shape: Array | None = None,
    ) -> None:
        """`shape` holds θ that are spread about as the set is. By default they are the `known`."""
        self.exact, self.test, self.boundary = exact, exact.test, boundary
        self.labelling = _labelling_for(self.test, known if shape is None else shape, seed)
        if self.labelling is not None:
            known, shape = self.labelling(known), None if shape is None else self.labelling(shape)
        self.known, self.effort, self._seed = known, effort, seed
        self._passes: list[Islands] = []
        some = generator(seed, "bulk").permutation(known if shape is None else shape)
        most = max(_BULK, 12 * known.shape[1])
        self._bulk = {cell: some[cell.holds(some)][:most] for cell in self.test.space.solids}

    @property
    def efforts_spent(self) -> float:
        calls = self.exact.calls * (_DEARER if self.test.has_dear_calls else 1)
        return self.exact.spent / self.effort.tests + calls / _CALLS

    @property
    def affords_passes(self) -> bool:
        """Passes climb one at a time, which on a dear test or a large set would take minutes."""
        return not (self.test.has_dear_calls or self.test.is_large)

    def excess(self, theta: Array) -> Array:
        """How far each score lies above the boundary."""
        return self.exact(theta) - self.boundary

    def holds(self, theta: Array) -> Array:
        return self.excess(theta) <= 0

    def in_solids(self, theta: Array) -> Array:
        """Those θ that lie in a piece of the model that has volume, within the window or not."""
        held = [cell.holds(theta, beyond_window=True) for cell in self.test.space.solids]
        return theta[np.any([np.zeros(len(theta), bool), *held], axis=0)]

    def cell_of(self, theta: Array) -> Cell:
        solids = self.test.space.solids
        return next(cell for cell in solids if cell.holds(theta[None], beyond_window=True)[0])

    def bulk_in(self, cell: Cell) -> Array:
        return self._bulk[cell]

    def with_twins(self, members: Array) -> Array:
        """The members, and those of their relabellings that the exact test confirms. Under one
        `labelling` they come in that alone."""
        if self.labelling is not None:
            return self.labelling(members)
        twins = self.test.relabelled(members)
        return np.vstack([members, twins[self.holds(twins)]])

    def islands(self, number: int) -> Islands:
        while len(self._passes) <= number:
            rng = generator(self._seed, "terrain", len(self._passes))
            known = _some(self.in_solids(self.known), rng)
            earlier = [rng.permutation(found.members)[: _SORTED // 2] for found in self._passes]
            found = self._scout(np.vstack([known, *earlier]), rng)
            found = _some(self.with_twins(_some(found, rng)), rng)
            if len(fits := self.in_solids(self.test.other_fits)):
                found = np.vstack([found, self.with_twins(fits[self.holds(fits)])])
            self._passes.append(self._sorted(np.vstack([known, found])))
        return self._passes[number]

    def _scout(self, known: Array, rng: np.random.Generator) -> Array:
        """Members from the test's starts and candidates, from anywhere, and beyond the window."""
        space, slides = self.test.space, self.effort.slides(known.shape[1])
        if not space.solids:
            return known[:0]
        if len(known) and not self.effort.basins:
            hidden = self.test.candidates(known, self.effort.candidates // 10, rng)
            hidden = into_model(self.test, hidden)
            return np.vstack([hidden[self.holds(hidden)], *self._beyond(known, rng)])
        starts = rng.permutation(into_model(self.test, self.test.starts(rng)))[: 2 * slides]
        slid = slide_from(self.test, self.excess, np.vstack([starts, space.sample(slides, rng)]))
        found, near = [slid[self.holds(slid)]], known if len(known) else slid
        for _ in range(2):  # the second time from where the first ones led, members or not
            hidden = into_model(
                self.test, self.test.candidates(near, self.effort.candidates * 2, rng)
            )
            if not len(hidden):
                break
            excess = self.excess(hidden)
            close = hidden[excess > 0][excess[excess > 0].argsort()]
            ranks = np.unique(mostly_first(len(close), slides, rng))
            slid = slide_from(self.test, self.excess, close[ranks] if len(close) else close)
            some = np.vstack(
                [
                    hidden[excess.argsort()[:slides]],
                    rng.permutation(hidden[excess <= 0])[: _SORTED // 3],
                    slid,
                ]
            )
            found.append(some[self.holds(some)])
            near = into_model(self.test, _inflated(np.vstack([slid, found[-1]]), near, rng))
        return np.vstack([*found, *self._beyond(np.vstack([known, *found]), rng)])

    def _beyond(self, members: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Those that stay members when they are sent beyond the window, or slide into an island
        there. One forms where the rest of a mixture can make up for a component that has left."""
        for cell in self.test.space.solids:
            own = members[cell.holds(members, beyond_window=True)]
            beyond = probes(cell, own, self.effort.candidates // 2, rng)
            excess = self.excess(beyond)
            yield _some(beyond[excess <= 0], rng, _SORTED // 10)
            if self.effort.basins:
                starts = near_misses(cell, beyond, excess)[: self.effort.slides(own.shape[1])]
                slid = slide_from(self.test, self.excess, starts)
                yield slid[self.holds(slid) & ~cell.holds(slid)]

    def _sorted(self, members: Array) -> Islands:
        label = _MOST_ISLANDS + np.arange(len(members))
        if not self.effort.basins:  # all that lie in the window are then one island
            return Islands(members, np.where(self.test.space.holds(members), 0, label))
        left = self.exact(members).argsort(kind="stable")  # the deepest member sees the most
        for island in range(_MOST_ISLANDS):
            if not len(left):
                break
            centre, joined = members[left[0]], left[1:]
            for share in _ALONG:
                joined = joined[self.holds(centre + share * (members[joined] - centre))]
            label[np.r_[left[0], joined]] = island
            left = left[label[left] != island]
        return Islands(members, label)


def _labelling_for(test: InvertibleTest, members: Array, seed: int) -> Labelling | None:
    """In many dimensions an optimiser needs the shape of one copy of the set, and not of all."""
    columns, members = test.exchangeable, members[test.space.holds(members)]
    if not test.is_large or columns is None or len(columns) > TOLD_APART or not len(members):
        return None
    return Labelling(columns, generator(seed, "labelling").permutation(members)[:_BULK])


def _inflated(theta: Array, members: Array, rng: np.random.Generator) -> Array:
    """The θ, and copies pushed about by the members' own spread. A hideout can carry a θ that is
    otherwise well outside the set, and is found only if such θ are tried."""
    copies = theta.repeat(8, axis=0)
    spread = np.subtract(*np.quantile(members, [0.9, 0.1], axis=0))
    pushes = spread * rng.standard_normal(copies.shape) * (rng.random(copies.shape) < 0.5)
    return np.vstack([theta, copies + pushes * rng.random((len(copies), 1))])


def _some(theta: Array, rng: np.random.Generator, most: int = _SORTED) -> Array:
    """A random few, and those that hold a parameter's least or greatest value."""
    if len(theta) <= most:
        return theta
    chosen = np.r_[rng.choice(len(theta), most, replace=False), theta.argmin(0), theta.argmax(0)]
    return theta[np.unique(chosen)]
