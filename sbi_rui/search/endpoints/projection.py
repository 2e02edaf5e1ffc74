"""The values that one function of θ takes over the set, as separate pieces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.endpoints.active_bounds import ActiveBound, active_bounds
from sbi_rui.search.endpoints.endpoint import End
from sbi_rui.search.endpoints.gaps import find_gaps
from sbi_rui.search.endpoints.multistart import find_ends
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Function, Objective
from sbi_rui.search.symmetry import Sorting
from sbi_rui.spaces import Space

__all__ = [
    "Projection",
    "Quantity",
    "parameters_of",
    "project",
    "project_each",
    "project_parameters",
    "project_roughly",
    "rough_ends",
]

_WHOLE_LINE = (-math.inf, math.inf)
_VAST = 1e4  # a range of so many interquartile ranges is mostly a tail
_SPARE = 0.25  # of the way to the next whole number: a doubt that is smaller cannot move an end
_NOTHING = 1e-290  # what a weight of 0 becomes in a chart, which adds a little to keep off 0/0


@dataclass(frozen=True)
class Projection:
    """Empty, with NaN ends, if no member was found.

    Attributes:
        pieces: Disjoint (lower, upper) pairs, in increasing order. Where the set is unbounded, the
            end is the natural limit, which may be infinite.
        witnesses: Exact members, (2 × pieces, P), that attain the ends in the same order. For an
            end that is only approached, it is the farthest member found.
        at_edge: Whether an end is infinite or is decided by a bound of the model, on this or any
            other parameter, rather than by the test alone.
        unsettled: "lower" or "upper" for an end that independent searches did not confirm. The
            set may reach past such an end.
        active_bounds: Each bound of yours that decides an end without being that end, as
            (`end`, `parameter`, `value`).
        status: For the lower end and the upper: "settled", "unsettled", or "at_limit" if it is
            infinite or a limit of the model.
        tests: For the same two, the exact tests that their searches ran.
    """

    pieces: list[tuple[float, float]]
    witnesses: Array
    at_edge: bool
    unsettled: tuple[str, ...] = ()
    active_bounds: tuple[ActiveBound, ...] = ()
    status: tuple[str, ...] = ()
    tests: tuple[int, ...] = ()

    @property
    def lower(self) -> float:
        return self.pieces[0][0] if self.pieces else math.nan

    @property
    def upper(self) -> float:
        return self.pieces[-1][1] if self.pieces else math.nan

    @property
    def digits(self) -> int:
        """The significant digits that show its width to three."""
        finite, digits = [end for piece in self.pieces for end in piece if math.isfinite(end)], 4
        if finite and (width := finite[-1] - finite[0]) > 0:
            digits = max(4, 3 + math.ceil(math.log10(max(-finite[0], finite[-1]) / width)))
        return digits

    def __str__(self) -> str:
        digits = self.digits

        def shown(lower: float, upper: float) -> str:
            left = "(−∞" if lower == -math.inf else f"[{lower:.{digits}g}"
            right = "∞)" if upper == math.inf else f"{upper:.{digits}g}]"
            return f"{{{left[1:]}}}" if left[1:] == right[:-1] else f"{left}, {right}"

        return " ∪ ".join(shown(*piece) for piece in self.pieces) or "none found"


@dataclass(frozen=True)
class Quantity:
    """A function of θ that cannot pass its `limits`. Past its `cutoff`, it reaches them."""

    function: Function
    limits: tuple[float, float] = _WHOLE_LINE
    cutoff: tuple[float, float] | None = None
    whole: bool = False  # whether its values are to be rounded up
    sorting: Sorting | None = None

    @property
    def objectives(self) -> list[Objective]:
        """Toward its lower end, and its upper."""
        (least, greatest), (low, high) = self.limits, self.cutoff or self.limits
        toward, negated = partial(Objective, whole=self.whole), self.sorting and -self.sorting
        return [
            toward(self.function, least, low, sorting=self.sorting),
            toward(lambda theta: -self.function(theta), -greatest, -high, sorting=negated),
        ]


def project(
    search: Search, quantities: Sequence[Quantity], *, pieces: bool = True
) -> list[Projection]:
    """With `pieces`, gaps are looked for too."""
    sought = [(search, own) for quantity in quantities for own in quantity.objectives]
    both = list(zip(quantities, _pairs(find_ends(sought)), strict=True))
    cuts = [_gaps(search, *each) if pieces and not each[0].whole else [] for each in both]
    return [_read(search, search.members, *each, own) for each, own in zip(both, cuts, strict=True)]


def project_roughly(search: Search, quantities: Sequence[Quantity]) -> list[Projection]:
    ends = rough_ends(search, [own for quantity in quantities for own in quantity.objectives])
    both = zip(quantities, _pairs(ends), strict=True)
    return [_read(search, search.members, *each, []) for each in both]


def project_each(
    searches: Sequence[Search],
    quantities: Sequence[Quantity],
    slacks: Callable[[Array, Array], Array],
) -> list[Projection]:
    """Each quantity over its own set, with gaps filled. `slacks` takes θ, and each one's set."""
    both = list(zip(searches, quantities, strict=True))
    sought = [(search, own) for search, quantity in both for own in quantity.objectives]
    ends = _pairs(find_ends(sought, slacks=lambda theta, places: slacks(theta, places // 2)))
    each = zip(both, ends, strict=True)
    return [_read(search, search.members, quantity, own, []) for (search, quantity), own in each]


def rough_ends(search: Search, objectives: Sequence[Objective]) -> list[End]:
    """Ends that are only good enough to draw. Nothing checks them, so none is flagged."""
    ends = find_ends([(search, own) for own in objectives], search.context.options.rough)
    return [end._replace(status="settled") if end.status == "unsettled" else end for end in ends]


def parameters_of(space: Space) -> list[Quantity]:
    cutoffs = [cell.cutoff for cell in space.cells]
    low, high = np.min([h.lower for h in cutoffs], 0), np.max([h.upper for h in cutoffs], 0)
    limits = zip(*space.limits, strict=True)
    return [Quantity(_column(j), own, (low[j], high[j])) for j, own in enumerate(limits)]


def project_parameters(search: Search) -> list[Projection]:
    """Relabelling gives twin parameters the same values, so one of each kind is searched."""
    test = search.test
    quantities = parameters_of(test.space)
    columns = np.arange(len(quantities))[None]
    twin = np.vstack([columns, test.relabelled(columns)]).min(axis=0).astype(int)
    kinds = np.unique(twin)
    if search.context.labelling is None:
        found = find_ends([(search, o) for j in kinds for o in quantities[j].objectives])
    else:
        twins = [[quantities[k].objectives for k in np.flatnonzero(twin == j)] for j in kinds]
        found = _least_of(search, [team for own in twins for team in zip(*own, strict=True)])
    ends = dict(zip(kinds, _pairs(found), strict=True))
    cuts = {j: _gaps(search, quantities[j], ends[j]) for j in kinds}
    members = search.members
    if len(kinds) < len(twin) and len(members):
        outermost = members[np.unique([members.argmin(axis=0), members.argmax(axis=0)])]
        if search.context.labelling is None:
            search.add(outermost)
            members = search.members
        else:
            members = np.vstack([members, test.relabelled(outermost)])
    own = zip(quantities, twin, strict=True)
    return [_read(search, members, quantity, ends[j], cuts[j]) for quantity, j in own]


def _least_of(search: Search, teams: Sequence[Sequence[Objective]]) -> list[End]:
    """Under one labelling, each twin is sought, since the members' own range says little of which
    goes furthest. If one is at its limit already, the others need not be."""
    search.explore(search.context.options.replicates)
    chosen = []
    for team in teams:
        least = [own.values(search.members).min(initial=math.inf) for own in team]
        there = [own for own, at in zip(team, least, strict=True) if at <= max(own.limit, own.far)]
        chosen.append(there[:1] or team)
    ends, found = iter(find_ends([(search, own) for team in chosen for own in team])), []
    for twins in ([next(ends) for _ in team] for team in chosen):
        best = min(twins, key=lambda end: end.value)._replace(tests=sum(end.tests for end in twins))
        in_doubt = best.status == "settled" and any(end.status == "unsettled" for end in twins)
        found.append(best._replace(status="unsettled") if in_doubt else best)
    return found


def _column(j: int) -> Function:
    return lambda theta: theta[:, j]


def _pairs(ends: Sequence[End]) -> list[tuple[End, End]]:
    """(lower, upper), from the least values of each function and of its negative."""
    pairs = zip(ends[::2], ends[1::2], strict=True)
    return [(lower, upper._replace(value=0.0 - upper.value)) for lower, upper in pairs]


def _gaps(search: Search, quantity: Quantity, ends: tuple[End, End]) -> list[float]:
    """On the way to an infinite end, members are too sparse to show a gap beyond the window.

    A large set's gaps are filled: seeking both sides of each would take most of the time. So are
    those of a set with spikes, which only the limits of float64 keep open, and those of a function
    that shoots up, as a ratio does near a pole, where solves stall.
    """
    if search.context.options.is_large or search.has_spikes:
        return []
    if not len(inside := search.members[search.test.space.holds(search.members)]):
        return []
    values, (lower, upper) = quantity.function(inside), ends
    low = lower.value if math.isfinite(lower.value) else values.min()
    high = upper.value if math.isfinite(upper.value) else values.max()
    if quantity.cutoff is None and _shoots_up(values, high - low):
        return []
    return find_gaps(search, quantity.function, low, high)


def _shoots_up(values: Array, span: float) -> bool:
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < _VAST * np.ptp(np.quantile(values, [0.25, 0.75])) < span)


def _read(
    search: Search, members: Array, quantity: Quantity, ends: tuple[End, End], cuts: list[float]
) -> Projection:
    """The members decide every end but one at a limit, since a later search may have passed it."""
    if not len(members):
        return Projection([], members, False)
    values = quantity.function(members)
    order = values.argsort(kind="stable")[: (~np.isnan(values)).sum()]
    breaks = np.setdiff1d(np.searchsorted(values[order], cuts), [0, len(order)])
    witnesses = order[np.sort(np.r_[0, breaks - 1, breaks, len(order) - 1]).astype(int)]
    found, (lower, upper) = values[witnesses].astype(float), ends
    found[0], found[-1] = np.fmin(found[0], lower.value), np.fmax(found[-1], upper.value)
    unsettled = tuple(
        name for name, end in (("lower", lower), ("upper", upper)) if end.status == "unsettled"
    )
    if quantity.whole:
        spare = {"lower": float(found[0]) % 1, "upper": -float(found[-1]) % 1}
        lead = {"lower": lower.lead, "upper": upper.lead}
        unsettled = tuple(name for name in unsettled if not lead[name] < _SPARE <= spare[name])
    found[abs(found) < _NOTHING] = 0
    found = np.ceil(found) + 0.0 if quantity.whole else found
    pieces = [(float(a), float(b)) for a, b in found.reshape(-1, 2)]
    width = float(np.ptp(values[witnesses]))
    active = tuple(
        bound
        for name, end, k in (("lower", lower, 0), ("upper", upper, -1))
        if end.status != "at_limit"
        for bound in active_bounds(
            search, members, quantity.function, name, members[witnesses[k]], width
        )
    )
    at_edge = "at_limit" in (lower.status, upper.status) or bool(active)
    status = tuple(
        "settled" if end.status == "unsettled" and name not in unsettled else end.status
        for name, end in (("lower", lower), ("upper", upper))
    )
    tests = lower.tests, upper.tests
    return Projection(pieces, members[witnesses], at_edge, unsettled, active, status, tests)
