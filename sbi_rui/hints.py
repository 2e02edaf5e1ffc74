"""What a test may tell beyond its verdicts, in four plain records.

Every field has a default, so a test names only what it knows, and a wrapper forwards a record
whole. What takes work to find out is a function, which is called only if it is needed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = [
    "Costs",
    "Description",
    "Fit",
    "LearningHints",
    "SearchHints",
    "Subfamily",
    "none_fixed",
    "rotated",
]


def none_fixed(theta: Array) -> Array:
    return np.zeros(theta.shape, dtype=bool)


def rotated(theta: Array, columns: Array) -> Array:
    """Each θ relabelled K − 1 times, so that each of the components, whose `columns` are (K, m),
    takes every label in turn."""
    turns = np.tile(theta, (len(columns) - 1, 1, 1))
    for k, turn in enumerate(turns):
        turn[:, columns] = theta[:, np.roll(columns, k + 1, axis=0)]
    return turns.reshape(-1, theta.shape[1])


@dataclass(frozen=True)
class Costs:
    """They size the audit and the searches.

    Attributes:
        per_theta: Rough density evaluations for one θ, if that is known.
        per_call: The fixed cost of a call, as a multiple of a split test's.
        is_exact: False for a surrogate that stands in for a test. Its calls are not counted.
    """

    per_theta: float | None = None
    per_call: float = 1.0
    is_exact: bool = True


class Subfamily(NamedTuple):
    """A mixture with fewer components, which reaches all that a larger one's set does.

    Attributes:
        test: The same test, on its shorter θ.
        padded: Those θ as the larger mixture's.
    """

    test: Any
    padded: Callable[[Array], Array]


@dataclass(frozen=True)
class SearchHints:
    """Where a search should look. Each function returns θ, (any number, P), unless it says more.

    Attributes:
        likely: θ that are likely to be members, the estimate first.
        other_fits: θ that must not be passed over, since each may be all that shows of an island.
        starts: Rough fits, to follow downhill in case an island lies there.
        candidates: About so many θ where members may lie that no walk from the given θ would reach.
        fixed_entries: Which entries of θ, (B, P), are so finely placed that they must not move.
        exchangeable: The columns, (K, m), of components that may be put in any order.
        is_large: Whether it is a mixture whose set no subset simulation from the whole space would
            reach. Its searches start inside, keep to one labelling, and are held to a budget.
        given_bounds: By name, the natural range of each parameter that the user has bounded.
        is_lax_at_limits: Whether the test loses power as a parameter nears a limit, so that the set
            has corners there.
        is_nearly_convex: Whether it is so in a mixture's mixing distribution. A solve then falls
            short only for want of a component, which a candidate supplies.
        subfamily: Where to seek the ends, if it is a mixture with many components to spare.
    """

    likely: Callable[[], Array]
    other_fits: Callable[[], Array]
    starts: Callable[[np.random.Generator], Array]
    candidates: Callable[[Array, int, np.random.Generator], Array] = lambda near, *_: near[:0]
    fixed_entries: Callable[[Array], Array] = none_fixed
    exchangeable: Array | None = None
    is_large: bool = False
    given_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    is_lax_at_limits: bool = False
    is_nearly_convex: bool = False
    subfamily: Callable[[], Subfamily | None] = lambda: None

    @classmethod
    def only(cls, likely: Array) -> "SearchHints":
        return cls(lambda: likely, lambda: likely[:0], lambda _: likely[:0])


@dataclass(frozen=True)
class LearningHints:
    """What a surrogate should know of the score.

    Attributes:
        fingerprint: Cheap features, (B, F), that are equal for all θ with the same distribution.
        prefers_fingerprint: Whether those are a better input than θ.
        has_cusp: Whether the score is cone-shaped around the first likely θ, as at a pilot.
        is_hard: If so, a surrogate only screens, and the test answers near the set.
        directions: In how many the score varies, if that is far fewer than θ has.
        cost: The fingerprint's, in the rough density evaluations of `Costs`.
        interpolation: From some θ near the set and its unit of score, the arrays of a fingerprint
            that is cheaper or tells more, or None. With one, a hard test answers only rejections.
        interpolant: The fingerprint that those arrays stand for.
    """

    fingerprint: Callable[[Array], Array] = lambda theta: theta
    prefers_fingerprint: bool = False
    has_cusp: bool = False
    is_hard: bool = False
    directions: int | None = None
    cost: float = 0.0
    interpolation: Callable[[Array, float], dict[str, Array] | None] = lambda *_: None
    interpolant: Callable[[Mapping[str, Array]], Callable[[Array], Array]] | None = None


class Fit(NamedTuple):
    """What a test on one variable shares for drawing fitted distributions beside the data."""

    values: Array
    counts: Array
    discrete: bool
    density: Callable[[Array, Array], Array]  # (B, P) and (m,) to (B, m)
    mean: Callable[[Array], Array]

    def grid(self, points: int = 25) -> Array:
        """Values that span the bulk of the data."""
        shares = np.cumsum(self.counts) / self.counts.sum()
        low, high = self.values[np.searchsorted(shares, [0.002, 0.99 if self.discrete else 0.998])]
        if not self.discrete:
            return np.linspace(low, high, points)
        bend = 2 if high - low > points and high > 4 * (low + 1) else 1  # a long tail needs few
        return np.unique((low + (high - low) * np.linspace(0, 1, points + 1) ** bend).round())


@dataclass(frozen=True)
class Description:
    """What reports and files say of a test.

    Attributes:
        details: How it was made.
        estimate_name: What pictures call its estimate.
        fit: Its data and densities, if it is of one variable.
        digest: Changes with the data, so that a checkpoint can tell that it belongs to others.
        diagnostics: Warnings about a set that has these members, and this boundary.
    """

    details: dict[str, Any] = field(default_factory=dict)
    estimate_name: str = "pilot"
    fit: Fit | None = None
    digest: Callable[[], str] = lambda: ""
    diagnostics: Callable[[Array, float], list[str]] = lambda *_: []
