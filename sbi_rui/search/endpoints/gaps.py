"""Values inside a function's range that no member takes. A gap in doubt is filled."""

from dataclasses import replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.search.endpoints.multistart import find_ends
from sbi_rui.search.endpoints.search import Search
from sbi_rui.search.optimize.feasibility import downhill
from sbi_rui.search.optimize.objective import Function, Objective

__all__ = ["find_gaps"]

_SMALLEST = 1e-3  # of the whole range; a smaller gap is filled
_UNUSUAL = 15  # a gap is tried only if it is this many times the spacing beside it
_BESIDE = 10  # members on one side, from which that spacing is taken
_TRIED = 40  # gaps across which a straight line is tried, which is cheap
_INVADED = 12  # those that are also attacked from within
_SEARCHED = 5  # those whose two edges are also sought as ends are
_WORK, _ALWAYS_INVADED = 0.5, 4  # after this much work, only the first so many are
_REACHED = 1e-3  # of the gap: an edge this near its middle has reached it
_PENALTY = 30  # in score, for each half gap by which a descent strays from the gap's middle part


def find_gaps(search: Search, function: Function, low: float, high: float) -> list[float]:
    """A value inside each gap between `low` and `high` that no search could close."""
    cuts: list[float] = []
    filled: list[tuple[float, float]] = []
    invaded = searched = 0
    allowed = search.work + _WORK
    options = replace(search.context.options, budget=_WORK, fallback_budget=2 * _WORK)
    for _ in range(_TRIED):
        if (edges := _widest(search.members, function, (low, high), filled, cuts)) is None:
            break
        left, right = function(edges)
        if _joined(search, function, edges):
            filled.append((left, right))
            continue
        if invaded >= (_INVADED if search.work < allowed else _ALWAYS_INVADED):
            break
        invaded += 1
        if _invade(search, function, edges):
            continue
        if (searched := searched + 1) > _SEARCHED:
            break
        middle, near = (left + right) / 2, _REACHED * (right - left)
        sides = [
            Objective(lambda theta: -function(theta), -middle, near - middle, floor=-middle),
            Objective(function, middle, middle + near, floor=middle),
        ]
        ends = find_ends([(search, side) for side in sides], options)
        statuses = {end.status for end in ends}
        if statuses == {"settled"}:
            cuts.append(middle)
        elif statuses != {"settled", "at_limit"}:  # else the gap has only shrunk
            filled.append((left, right))
    return cuts


def _widest(
    members: Array,
    function: Function,
    within: tuple[float, float],
    filled: list[tuple[float, float]],
    cuts: list[float],
) -> Array | None:
    """The two members on either side of the widest gap that is still undecided."""
    values = function(members).clip(-1e300, 1e300)
    order = values.argsort(kind="stable")
    order = order[(values[order] >= within[0]) & (values[order] <= within[1])]
    if len(order) < 2:
        return None
    left, right = values[order[:-1]], values[order[1:]]
    width = right - left
    width[width < _UNUSUAL * _usual_spacing(width)] = 0
    for low, high in filled:
        width[(left >= low) & (right <= high)] = 0
    for cut in cuts:
        width[(left < cut) & (cut < right)] = 0
    k = width.argmax()
    return members[order[k : k + 2]] if width[k] > _SMALLEST * (right[-1] - left[0]) else None


def _usual_spacing(width: Array) -> Array:
    """The mean spacing on each gap's denser side; 0 near the ends, where there is no telling."""
    means = np.convolve(np.pad(width, _BESIDE + 1), np.ones(_BESIDE) / _BESIDE, "valid")
    usual = np.minimum(means[1 : len(width) + 1], means[_BESIDE + 2 : len(width) + _BESIDE + 2])
    usual[:_BESIDE] = usual[-_BESIDE:] = 0
    return usual


def _joined(search: Search, function: Function, edges: Array) -> bool:
    """Whether the line between two members stays in the set, with no jump in the function."""
    path = np.linspace(edges[0], edges[1], 34)
    if (search.excess(path[1:-1]) > 0).any():
        return False
    rises = abs(np.diff(function(path)))
    return bool(rises.max() < 0.9 * rises.sum())


def _invade(search: Search, function: Function, edges: Array) -> bool:
    """Whether going downhill inside the gap meets a member. An island may touch neither edge."""
    context, rng = search.context, search.rng
    left, right = function(edges)

    def off_centre(theta: Array) -> Array:
        offset = abs(2 * function(theta) - left - right) / (right - left)
        return np.fmin(offset - 0.9, 1e100).clip(0)

    def height(theta: Array) -> Array:
        return np.maximum(search.excess(theta), -1e-3) + _PENALTY * off_centre(theta)

    count, members = context.options.candidates() // 2, search.members
    first, second = members[rng.integers(len(members), size=(2, count))]
    mixed = first + rng.random((count, 1)) * (second - first)
    near = np.vstack([edges, first[:20]])
    anywhere = context.test.space.sample(count, rng)
    theta = np.vstack([mixed, context.hints.candidates(near, count, rng), anywhere])
    theta = context.windows.into_continuous_cells(theta)
    if not len(theta) or not len(theta := theta[off_centre(theta) == 0]):
        return False
    heights, descents = height(theta), context.options.descents(theta.shape[1])
    ranks = np.unique(mostly_first(len(theta), 2 * descents, rng))
    ends = downhill(height, theta[heights.argsort()[ranks]], context.windows.around)
    invaders = np.vstack([theta[heights <= 0][:100], ends[height(ends) <= 0]])
    search.add(invaders)
    return bool(len(invaders))
