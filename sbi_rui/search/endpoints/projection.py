"""The values that one function of θ takes over the set, as separate pieces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.endpoints.active_bounds import ActiveBound, active_bounds
from sbi_rui.search.endpoints.endpoint import End
from sbi_rui.search.endpoints.gaps import find_gaps
from sbi_rui.search.endpoints.multistart import find_ends
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.objective import Function, Objective
from sbi_rui.search.symmetry import Sorting, Steps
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

    def padded(self, share: float, limits: tuple[float, float]) -> "Projection":
        """With its outer ends moved out by this share of its width, if that is finite."""
        if not math.isfinite(margin := share * (self.upper - self.lower)):
            return self
        ends = np.array(self.pieces)
        ends[0, 0], ends[-1, 1] = np.clip([self.lower - margin, self.upper + margin], *limits)
        return replace(self, pieces=list(map(tuple, ends.tolist())))

    @property
    def digits(self) -> int:
        """The significant digits that show its width to three."""
        finite = [end for piece in self.pieces for end in piece if math.isfinite(end)]
        digits = 4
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
    """A function of θ that cannot pass its `limits`. Past its `cutoff`, it reaches them.

    One that `is_of_the_mixing` distribution alone also takes the shorter θ of a `Subfamily`.
    """

    function: Function
    limits: tuple[float, float] = _WHOLE_LINE
    cutoff: tuple[float, float] | None = None
    whole: bool = False  # whether its values are to be rounded up
    sorting: Sorting | None = None
    steps: Steps | None = None
    is_of_the_mixing: bool = False

    @property
    def objectives(self) -> list[Objective]:
        """Toward its lower end, and its upper."""
        (least, greatest), (low, high) = self.limits, self.cutoff or self.limits
        toward = partial(Objective, whole=self.whole, steps=self.steps)
        negated = self.sorting and -self.sorting
        return [
            toward(self.function, least, low, sorting=self.sorting),
            toward(lambda theta: -self.function(theta), -greatest, -high, sorting=negated),
        ]


def project(
    search: Search, quantities: Sequence[Quantity], *, pieces: bool = True
) -> list[Projection]:
    """With `pieces`, gaps are looked for too."""
    sought = [(search, objective) for quantity in quantities for objective in quantity.objectives]
    end_pairs = _pairs(find_ends(sought))
    gaps = [
        _gaps(search, quantity, ends) if pieces and not (quantity.whole or quantity.steps) else []
        for quantity, ends in zip(quantities, end_pairs, strict=True)
    ]
    return [
        _read(search, search.members, quantity, ends, cuts)
        for quantity, ends, cuts in zip(quantities, end_pairs, gaps, strict=True)
    ]


def project_roughly(search: Search, quantities: Sequence[Quantity]) -> list[Projection]:
    objectives = [objective for quantity in quantities for objective in quantity.objectives]
    end_pairs = _pairs(rough_ends(search, objectives))
    return [
        _read(search, search.members, quantity, ends, [])
        for quantity, ends in zip(quantities, end_pairs, strict=True)
    ]


def project_each(
    searches: Sequence[Search],
    quantities: Sequence[Quantity],
    slacks: Callable[[Array, Array], Array],
) -> list[Projection]:
    """Each quantity over its own set, with gaps filled. `slacks` takes θ, and each one's set."""
    sought = [
        (search, objective)
        for search, quantity in zip(searches, quantities, strict=True)
        for objective in quantity.objectives
    ]
    end_pairs = _pairs(find_ends(sought, slacks=lambda theta, places: slacks(theta, places // 2)))
    return [
        _read(search, search.members, quantity, ends, [])
        for search, quantity, ends in zip(searches, quantities, end_pairs, strict=True)
    ]


def rough_ends(search: Search, objectives: Sequence[Objective]) -> list[End]:
    """Ends that are only good enough to draw. Nothing checks them, so none is flagged."""
    ends = find_ends(
        [(search, objective) for objective in objectives], search.context.options.rough
    )
    return [end._replace(status="settled") if end.status == "unsettled" else end for end in ends]


def parameters_of(space: Space) -> list[Quantity]:
    cutoffs = [cell.cutoff for cell in space.cells]
    low, high = (
        np.min([cutoff.lower for cutoff in cutoffs], 0),
        np.max([cutoff.upper for cutoff in cutoffs], 0),
    )
    limits = zip(*space.limits, strict=True)
    return [Quantity(_column(j), ends, (low[j], high[j])) for j, ends in enumerate(limits)]


def project_parameters(search: Search) -> list[Projection]:
    """Relabelling gives twin parameters the same values, so one of each kind is searched."""
    test = search.test
    quantities = parameters_of(test.space)
    columns = np.arange(len(quantities))[None]
    twin = np.vstack([columns, test.relabelled(columns)]).min(axis=0).astype(int)
    kinds = np.unique(twin)
    if search.context.labelling is None:
        least_values = find_ends(
            [(search, objective) for j in kinds for objective in quantities[j].objectives]
        )
    else:
        twins = [[quantities[k].objectives for k in np.flatnonzero(twin == j)] for j in kinds]
        least_values = _least_of(
            search, [team for kind in twins for team in zip(*kind, strict=True)]
        )
    ends = dict(zip(kinds, _pairs(least_values), strict=True))
    cuts = {j: _gaps(search, quantities[j], ends[j]) for j in kinds}
    members = search.members
    if len(kinds) < len(twin) and len(members):
        outermost = members[np.unique([members.argmin(axis=0), members.argmax(axis=0)])]
        if search.context.labelling is None:
            search.add(outermost)
            members = search.members
        else:
            members = np.vstack([members, test.relabelled(outermost)])
    return [
        _read(search, members, quantity, ends[j], cuts[j])
        for quantity, j in zip(quantities, twin, strict=True)
    ]


def _least_of(search: Search, teams: Sequence[Sequence[Objective]]) -> list[End]:
    """Under one labelling, each twin is sought, since the members' own range says little of which
    goes furthest. If one is at its limit already, the others need not be."""
    search.explore(search.context.options.replicates)
    chosen = []
    for team in teams:
        least = [objective.values(search.members).min(initial=math.inf) for objective in team]
        at_limit = [
            objective
            for objective, reached in zip(team, least, strict=True)
            if reached <= max(objective.limit, objective.far)
        ]
        chosen.append(at_limit[:1] or team)
    ends = iter(find_ends([(search, objective) for team in chosen for objective in team]))
    team_ends = []
    for twins in ([next(ends) for _ in team] for team in chosen):
        best = min(twins, key=lambda end: end.value)._replace(tests=sum(end.tests for end in twins))
        in_doubt = best.status == "settled" and any(end.status == "unsettled" for end in twins)
        team_ends.append(best._replace(status="unsettled") if in_doubt else best)
    return team_ends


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
    values = quantity.function(inside)
    lower, upper = ends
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
    piece_ends = values[witnesses].astype(float)
    lower, upper = ends
    piece_ends[0], piece_ends[-1] = (
        np.fmin(piece_ends[0], lower.value),
        np.fmax(piece_ends[-1], upper.value),
    )
    unsettled = tuple(
        name for name, end in (("lower", lower), ("upper", upper)) if end.status == "unsettled"
    )
    if quantity.whole:
        spare = {"lower": float(piece_ends[0]) % 1, "upper": -float(piece_ends[-1]) % 1}
        margin = {"lower": lower.margin, "upper": upper.margin}
        unsettled = tuple(name for name in unsettled if not margin[name] < _SPARE <= spare[name])
    piece_ends[abs(piece_ends) < _NOTHING] = 0
    piece_ends = np.ceil(piece_ends) + 0.0 if quantity.whole else piece_ends
    pieces = [(float(a), float(b)) for a, b in piece_ends.reshape(-1, 2)]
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
