"""What follows from a mixture's exchangeable components: labellings, ranks, swaps and merges."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = [
    "TOLD_APART",
    "Labelling",
    "Sorting",
    "Steps",
    "merged",
    "nearest_to",
    "permuted",
    "swapped",
]

TOLD_APART = 6  # more components than this are taken to overlap, and keep no labels
_ROUNDS = 3  # of relabelling the members and fitting their centre again
_PUSHES = 6  # toward a swap; each closes the gap that is then the worst
_PAST = 0.02  # of a gap's sd: how far a push takes it beyond the swap
_WITHIN_REACH = 0.5  # of a gap's range over the members: a wider one cannot close
_APART = 1e-5  # of the members' spread: enough to sort merged components in any order
_BEYOND = 1e300  # a step that no mean reaches
_TO_ONE = 0.7  # the share of merges in which one of the components takes all their weight


def permuted(points: Array, columns: Array, orders: Array) -> Array:
    """Label k of each point gets its component `orders[k]`. `columns` is (K, m)."""
    relabelled = points.copy()
    relabelled[:, columns] = np.take_along_axis(points[:, columns], orders[..., None], 1)
    return relabelled


def nearest_to(points: Array, columns: Array, centre: Array, sd: Array) -> Array:
    """Each under the labels that make it likeliest for a normal with that centre and sd."""
    from scipy.optimize import linear_sum_assignment

    gaps = (points[:, columns][:, None] - centre[columns][:, None]) / (sd[columns][:, None] + 1e-12)
    costs = np.square(gaps.clip(-1e100, 1e100)).sum(axis=3)
    orders = np.array([linear_sum_assignment(cost)[1] for cost in costs], dtype=int)
    return permuted(points, columns, orders.reshape(len(points), len(columns)))


class Labelling:
    """One labelling for all θ, learned from some `members`. Under it they have one shape."""

    def __init__(self, columns: Array, members: Array) -> None:
        self._columns, self._centre, self._sd = columns, members[0], np.ones(members.shape[1])
        self._sd[columns] = members[:, columns].std(axis=(0, 1))
        for _ in range(_ROUNDS):
            members = self(members)
            self._centre, self._sd = members.mean(axis=0), members.std(axis=0) + self._sd / 1e3

    def __call__(self, theta: Array) -> Array:
        return nearest_to(theta, self._columns, self._centre, self._sd)


@dataclass(frozen=True)
class Sorting:
    """A quantity of the component of a given rank, which jumps where two ranks swap.

    `parts` gives each component's key and value, both (B, K). The quantity is `sign` times the
    value of the component that has `rank` smaller keys below it.
    """

    parts: Callable[[Array], tuple[Array, Array]]
    rank: int
    sign: float = 1.0

    def __neg__(self) -> "Sorting":
        return replace(self, sign=-self.sign)

    def orders(self, theta: Array) -> Array:
        return self.parts(theta)[0].argsort(axis=1, kind="stable")

    def under(self, orders: Array, theta: Array) -> tuple[Array, Array]:
        """The quantity if the `orders` held, which is smooth, and the K − 1 gaps between keys that
        must be positive for that to be its real value."""
        keys, values = (
            np.take_along_axis(unsorted, orders, axis=1) for unsorted in self.parts(theta)
        )
        gaps = np.delete(keys - keys[:, [self.rank]], self.rank, axis=1)
        gaps[:, : self.rank] *= -1
        return self.sign * values[:, self.rank], gaps


@dataclass(frozen=True)
class Steps:
    """Of a quantity that jumps where a component's mean passes one of the values `at`.

    `means` gives those, (B, K).
    """

    means: Callable[[Array], Array]
    at: tuple[float, ...]

    def gaps(self, starts: Array, theta: Array) -> Array:
        """(B, K). Each is positive while its component has passed no step since the start."""
        edges, means = np.r_[-_BEYOND, sorted(self.at), _BEYOND], self.means(theta)
        above = np.searchsorted(edges, self.means(starts)).clip(1, len(edges) - 1)
        edges, means = np.arcsinh(edges), np.arcsinh(means)
        return np.minimum(means - edges[above - 1], edges[above] - means)


def swapped(sorting: Sorting, theta: Array, bulk: Array) -> list[Array]:
    """For each component that might take the rank from its usual holder, θ moved until it has.

    Two components that differ in every other way may have keys that can pass each other. The
    quantity then has a second range of values, which few members show, and to which no gradient
    leads. The rest of θ moves as it does with each gap in the `bulk`, members under one labelling.
    """
    usual = sorting.parts(bulk)[0].mean(axis=0).argsort()
    past_swaps = []
    for component in np.delete(usual, sorting.rank):
        order = np.insert(usual[usual != component], sorting.rank, component)[None]
        gaps, moved = sorting.under(order, bulk)[1], theta
        if (gaps.max(axis=0) + _WITHIN_REACH * np.ptp(gaps, axis=0) > 0).all():
            sds = gaps.std(axis=0) + 1e-150
            ways = ((gaps - gaps.mean(axis=0)) / sds).T @ (bulk - bulk.mean(axis=0)) / len(bulk)
            for _ in range(_PUSHES):
                short = _PAST - sorting.under(order, moved)[1] / sds
                moved = moved + short.max(axis=1)[:, None].clip(0) * ways[short.argmax(axis=1)]
            past_swaps.append(moved[(sorting.under(order, moved)[1] > 0).all(axis=1)])
    return past_swaps


def merged(theta: Array, columns: Array, rng: np.random.Generator) -> Array:
    """Each θ with some of its components in one place. The first of their `columns` is a weight.

    The density then says nothing of how they share their weight, and a focused test has no step
    that could tell. It rejects θ on the way there, so these form islands.
    """
    theta, count, size = theta.copy(), len(theta), len(columns)
    weights, places = theta[:, columns[:, 0]], theta[:, columns[:, 1:]]
    ranks = rng.random((count, size)).argsort(axis=1)
    group = ranks < rng.integers(2, size + 1, size=(count, 1))

    pulls = group * (weights + 1e-12) ** rng.choice([1, 8], size=(count, 1))  # 8: the heaviest wins
    place = np.einsum("bk,bkm->bm", pulls / pulls.sum(axis=1, keepdims=True), places)
    spread = np.subtract(*np.quantile(places, [0.75, 0.25], axis=(0, 1)))
    place = place[:, None] + _APART * spread * rng.standard_normal(places.shape)
    shares = np.where(rng.random((count, 1)) < _TO_ONE, ranks == 0, rng.random(ranks.shape)) * group
    shares *= (group * weights).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)

    theta[:, columns[:, 0]] = np.where(group, shares, weights)
    theta[:, columns[:, 1:]] = np.where(group[..., None], place, places)
    return theta
