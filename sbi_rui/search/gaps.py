"""Values inside a function's range that no member takes. A gap in doubt is filled."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.search.ends import Search
from sbi_rui.search.goal import Goal, Objective
from sbi_rui.search.scouting import into_model, slide_from

__all__ = ["find_gaps"]

_SMALLEST = 1e-3  # of the whole range; a smaller gap is filled
_UNUSUAL = 15  # a gap is tried only if it is this many times the spacing beside it
_BESIDE = 10  # members on one side, from which that spacing is taken
_TRIED = 40  # gaps across which a straight line is tried, which is cheap
_INVADED = 12  # those that are also attacked from within
_SETTLED = 5  # those whose two shores are also searched in full
_EFFORTS, _ALWAYS_INVADED = 0.5, 4  # after this much work, only the first so many are
_REACHED = 1e-3  # of the gap: a shore this near its middle has reached it
_PENALTY = 30  # in score, for each half gap by which a slide strays from the gap's middle part


def find_gaps(search: Search, function: Objective, low: float, high: float) -> list[float]:
    """A value inside each gap between `low` and `high` that no search could close."""
    cuts: list[float] = []
    filled: list[tuple[float, float]] = []
    invaded, settled, allowed = 0, 0, search.terrain.efforts_spent + _EFFORTS
    for _ in range(_TRIED):
        if (shores := _widest(search.members, function, (low, high), filled, cuts)) is None:
            break
        left, right = function(shores)
        if _joined(search, function, shores):
            filled.append((left, right))
            continue
        if invaded >= (_INVADED if search.terrain.efforts_spent < allowed else _ALWAYS_INVADED):
            break
        invaded += 1
        if _invade(search, function, shores):
            continue
        if (settled := settled + 1) > _SETTLED:
            break
        middle, near = (left + right) / 2, _REACHED * (right - left)
        below, above = search.settle(
            [
                Goal(lambda theta: -function(theta), -middle, near - middle, floor=-middle),
                Goal(function, middle, middle + near, floor=middle),
            ]
        )
        if not (below.settled and above.settled) or (below.at_limit and above.at_limit):
            filled.append((left, right))
        elif not (below.at_limit or above.at_limit):
            cuts.append(middle)
    return cuts


def _widest(
    members: Array,
    function: Objective,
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


def _joined(search: Search, function: Objective, shores: Array) -> bool:
    """Whether the line between two members stays in the set, with no jump in the function."""
    path = np.linspace(shores[0], shores[1], 34)
    if not search.terrain.holds(path[1:-1]).all():
        return False
    rises = abs(np.diff(function(path)))
    return bool(rises.max() < 0.9 * rises.sum())


def _invade(search: Search, function: Objective, shores: Array) -> bool:
    """Whether sliding downhill inside the gap meets a member. An island may touch neither shore."""
    terrain, rng = search.terrain, search.rng
    left, right = function(shores)

    def astray(theta: Array) -> Array:
        offset = abs(2 * function(theta) - left - right) / (right - left)
        return np.fmin(offset - 0.9, 1e100).clip(0)

    def height(theta: Array) -> Array:
        return np.maximum(terrain.excess(theta), -1e-3) + _PENALTY * astray(theta)

    count, members = terrain.effort.candidates // 2, search.members
    first, second = members[rng.integers(len(members), size=(2, count))]
    mixed = first + rng.random((count, 1)) * (second - first)
    near = np.vstack([shores, first[:20]])
    anywhere = terrain.test.space.sample(count, rng)
    theta = np.vstack([mixed, terrain.test.candidates(near, count, rng), anywhere])
    theta = into_model(terrain.test, theta)
    if not len(theta) or not len(theta := theta[astray(theta) == 0]):
        return False
    heights, slides = height(theta), terrain.effort.slides(theta.shape[1])
    ranks = np.unique(mostly_first(len(theta), 2 * slides, rng))
    slid = slide_from(terrain.test, height, theta[heights.argsort()[ranks]])
    found = np.vstack([theta[heights <= 0][:100], slid[height(slid) <= 0]])
    search.add(found)
    return bool(len(found))
