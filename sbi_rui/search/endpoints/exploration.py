"""Meeting members that no walk from the known ones would reach, and sorting them into islands."""

from collections.abc import Iterator

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator, mostly_first
from sbi_rui.search.endpoints.context import Context, Islands
from sbi_rui.search.optimize.feasibility import downhill
from sbi_rui.search.symmetry import merged
from sbi_rui.spaces import Cell

__all__ = ["beyond_window", "islands_of"]

_SORTED = 120  # known members, and as many new ones, that one exploration sorts into islands
_MOST_ISLANDS = 10  # after so many, each member that is left counts as an island of its own
_ALONG = np.array([0.5, 0.2, 0.8])  # where a line between two members is tested
_NEAR_MISS = 3.0  # in score: a θ beyond the window that is rejected by more is not followed


def islands_of(context: Context, replicate: int) -> Islands:
    """Each replicate explores anew, from the known members and some that earlier ones met."""
    while len(context.explored) <= replicate:
        rng = generator(context.seed, "exploration", len(context.explored))
        known = _some(context.windows.in_continuous_cells(context.known), rng)
        earlier = [rng.permutation(islands.members)[: _SORTED // 2] for islands in context.explored]
        discovered = _some(_explored(context, np.vstack([known, *earlier]), rng), rng)
        discovered = _some(_with_twins(context, discovered), rng)
        fits = context.members_among(
            context.windows.in_continuous_cells(context.hints.other_fits())
        )
        members = np.vstack([known, discovered, _with_twins(context, fits)])
        context.explored.append(Islands(members, _labels(context, members), _merged(context, rng)))
    return context.explored[replicate]


def beyond_window(cell: Cell, members: Array, count: int, rng: np.random.Generator) -> Array:
    """Members with one coordinate sent beyond the window: half of them past the cutoff."""
    sides, columns = np.nonzero(cell.open_sides)
    if not len(sides) or not len(members):
        return members[:0]
    chosen = np.resize(rng.permutation(len(sides)), count)
    side, column = sides[chosen], columns[chosen]
    farthest = cell.cutoff.widened(cell.open_sides)
    edge, end, limit = (
        np.array(pair)[side, column]
        for pair in ((cell.lower, cell.upper), (farthest.lower, farthest.upper), cell.limits)
    )
    # The way is taken in logarithms: of the distance to a finite limit, or else to the far side.
    base = np.where(np.isfinite(limit), limit, np.array([cell.upper, cell.lower])[side, column])
    power = np.where(rng.random(count) < 0.5, 1, rng.random(count))
    theta = members[rng.integers(len(members), size=count)]
    theta[np.arange(count), column] = base + (edge - base) * ((end - base) / (edge - base)) ** power
    return cell.into_model(theta)


def _explored(context: Context, known: Array, rng: np.random.Generator) -> Array:
    """Members from the test's starts and candidates, from anywhere, and beyond the window."""
    options, windows, hints = context.options, context.windows, context.hints
    if not windows.space.continuous_cells:
        return known[:0]
    if len(known) and not options.has_basins:
        tried = windows.into_continuous_cells(
            hints.candidates(known, options.candidates() // 10, rng)
        )
        return np.vstack([context.members_among(tried), *_outside(context, known, rng)])
    count = options.descents(known.shape[1])
    starts = rng.permutation(windows.into_continuous_cells(hints.starts(rng)))[: 2 * count]
    ends = _downhill(context, np.vstack([starts, windows.space.sample(count, rng)]))
    members = [context.members_among(ends)]
    near = known if len(known) else ends
    for _ in range(2):  # the second time from where the first ones led, members or not
        tried = windows.into_continuous_cells(hints.candidates(near, 2 * options.candidates(), rng))
        if not len(tried):
            break
        excess = context.excess(tried)
        close = tried[excess > 0][excess[excess > 0].argsort()]
        ranks = np.unique(mostly_first(len(close), count, rng))
        ends = _downhill(context, close[ranks] if len(close) else close)
        deepest, inside = tried[excess.argsort()[:count]], rng.permutation(tried[excess <= 0])
        members.append(context.members_among(np.vstack([deepest, inside[: _SORTED // 3], ends])))
        near = windows.into_continuous_cells(_jittered(np.vstack([ends, members[-1]]), near, rng))
    return np.vstack([*members, *_outside(context, np.vstack([known, *members]), rng)])


def _outside(context: Context, members: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Those that stay members when they are sent beyond the window, or lead down into an island
    there. One forms where the rest of a mixture can make up for a component that has left."""
    options = context.options
    for cell in context.windows.space.continuous_cells:
        in_cell = members[cell.holds(members, beyond_window=True)]
        sent = beyond_window(cell, in_cell, options.candidates() // 2, rng)
        excess = context.excess(sent)
        yield _some(sent[excess <= 0], rng, _SORTED // 10)
        if options.has_basins:
            starts = _near_misses(cell, sent, excess)[: options.descents(in_cell.shape[1])]
            ends = context.members_among(_downhill(context, starts))
            yield ends[~cell.holds(ends)]


def _near_misses(cell: Cell, theta: Array, excess: Array) -> Array:
    """For each way out of the window on which all θ are rejected, the least so; the best first."""
    order = excess.argsort(kind="stable")
    ways = np.hstack([theta < cell.lower, theta > cell.upper])[order]
    best = order[np.sort(np.unique(ways, axis=0, return_index=True)[1])]
    return theta[best[(excess[best] > 0) & (excess[best] < _NEAR_MISS)]]


def _merged(context: Context, rng: np.random.Generator) -> Array:
    """The deepest first."""
    known, columns = context.windows.in_continuous_cells(context.known), context.hints.exchangeable
    if columns is None or not len(known):
        return known[:0]
    if not context.windows.of(known[0]).is_weight[columns[:, 0]].all():
        return known[:0]
    theta = merged(rng.choice(known, context.options.candidates()), columns, rng)
    excess = context.excess(theta := context.windows.into_continuous_cells(theta))
    return theta[excess.argsort(kind="stable")[: (excess <= 0).sum()]]


def _labels(context: Context, members: Array) -> Array:
    label = _MOST_ISLANDS + np.arange(len(members))
    if not context.options.has_basins:  # all that lie in the window are then one island
        return np.where(context.windows.space.holds(members), 0, label)
    left = context.excess(members).argsort(kind="stable")  # the deepest member sees the most
    for island in range(_MOST_ISLANDS):
        if not len(left):
            break
        centre, joined = members[left[0]], left[1:]
        for fraction in _ALONG:
            joined = joined[context.excess(centre + fraction * (members[joined] - centre)) <= 0]
        label[np.r_[left[0], joined]] = island
        left = left[label[left] != island]
    return label


def _downhill(context: Context, starts: Array) -> Array:
    return downhill(context.excess, starts, context.windows.around)


def _with_twins(context: Context, members: Array) -> Array:
    return np.vstack([context.labelled(members), context.members_among(context.twins(members))])


def _jittered(theta: Array, members: Array, rng: np.random.Generator) -> Array:
    """The θ, and copies pushed about by the members' own spread. A spike can carry a θ that is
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
