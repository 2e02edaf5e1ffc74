"""Local searches for a goal: with slopes, out through a widening window, or without slopes."""

import math

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.crowd import SCORE_PRICE
from sbi_rui.search.descent import descend, in_groups
from sbi_rui.search.frame import Frame, home_of, narrow
from sbi_rui.search.goal import Arrival, Goal
from sbi_rui.search.path import FAIR, Path, Precision
from sbi_rui.search.scouting import into_model, probes
from sbi_rui.search.terrain import Terrain
from sbi_rui.spaces import Cell, Space
from sbi_rui.spaces.chart import Chart

__all__ = ["climb", "hideouts_beside", "hop", "squeeze", "worth_a_climb"]

_WIDENINGS = 12  # three reach the horizon; the rest serve coordinates that meet the edge later
_NO_GAIN = 1e-9  # of the goal's unit
_HOPS, _HOP_STARTS = 4, 2  # more of either finds better-placed spikes, at a climb each
_BENEFIT_OF_DOUBT = 0.03  # of the range: a hideout is only a guess, so it may start this far behind
_SQUEEZE_STEPS = 12  # moves of each walker between two levels


def climb(terrain: Terrain, goal: Goal, start: Array, precision: Precision = FAIR) -> Arrival:
    """Optimise from the start, and widen the window for as long as the optimum presses on it.

    If widening still gains when every such coordinate is past the horizon, the set runs on.
    """
    window = terrain.cell_of(start)
    cell = home_of(terrain.test, window, start)
    arrival = _follow(terrain, goal, cell, start, precision)
    for _ in range(_WIDENINGS):
        sides = Chart([cell]).at_window_edge(arrival.theta)
        if not sides.any() or not math.isfinite(arrival.value) or goal.is_reached(arrival.value):
            break
        cell, before = cell.widened(sides), arrival
        start = _leap(terrain, goal, cell, sides, before.theta)
        arrival = min(before, _follow(terrain, goal, cell, start, precision), key=_value)
        gain = before.value - arrival.value
        if _past_horizon(window, sides, arrival.theta):
            return arrival._replace(runs_on=gain > goal.tolerance)
        if gain < _NO_GAIN * goal.unit:
            break
    return arrival


def _follow(
    terrain: Terrain, goal: Goal, cell: Cell, start: Array, precision: Precision
) -> Arrival:
    frame = Frame(cell, terrain.bulk_in(terrain.cell_of(start)), start)
    narrow([frame], terrain.exact)
    return Path(terrain.exact, terrain.boundary, frame, goal, start).follow(precision)


def _leap(terrain: Terrain, goal: Goal, wider: Cell, sides: Array, theta: Array) -> Array:
    """θ with its pressing coordinates on the new edge, if that is a member and no worse."""
    leapt = np.where(sides[0], wider.lower, np.where(sides[1], wider.upper, theta))
    before, after = goal.values(np.array([theta, leapt]))
    return leapt if after <= before and terrain.holds(leapt[None])[0] else theta


def _past_horizon(window: Cell, sides: Array, theta: Array) -> bool:
    horizon = window.horizon
    return bool(np.array([theta < horizon.lower, theta > horizon.upper])[sides].all())


def hop(
    terrain: Terrain, goal: Goal, arrival: Arrival, precision: Precision, rng: np.random.Generator
) -> Arrival:
    """Climb again from the test's candidates beside the arrival, for as long as that gains."""
    for _ in range(_HOPS):
        if arrival.runs_on or not math.isfinite(arrival.value) or goal.is_reached(arrival.value):
            break
        beside = hideouts_beside(terrain, arrival, terrain.effort.candidates, rng)
        starts = worth_a_climb(terrain, goal, arrival, *beside)[:_HOP_STARTS]
        before = arrival
        arrival = min(
            [before, *(climb(terrain, goal, start, precision) for start in starts)], key=_value
        )
        if before.value - arrival.value < goal.tolerance / 10:
            break
    return arrival


def hideouts_beside(
    terrain: Terrain, arrival: Arrival, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The test's candidates near the arrival, and its copies beyond the window."""
    here = arrival.theta[None]
    hidden = into_model(terrain.test, terrain.test.candidates(here, count, rng))
    return hidden, probes(terrain.cell_of(here[0]), here, 4 * here.shape[1], rng)


def worth_a_climb(
    terrain: Terrain, goal: Goal, arrival: Arrival, hidden: Array, beyond: Array
) -> Array:
    """Those whose gain in score outweighs their loss in value, the best first."""
    theta = np.vstack([hidden, beyond])
    loss, excess = (goal.values(theta) - arrival.value) / goal.unit, terrain.excess(theta)
    # Only a member may count a gain in value: any θ can have one, and the score levels off.
    merit = np.where(excess <= 0, loss, loss.clip(0)) + SCORE_PRICE * excess.clip(-3)
    worth = merit < np.where(np.arange(len(theta)) < len(hidden), _BENEFIT_OF_DOUBT, -1e-4)
    return theta[worth][merit[worth].argsort()]


def squeeze(
    terrain: Terrain, goal: Goal, members: Array, rng: np.random.Generator, tests: float = math.inf
) -> Arrival:
    """Drive walkers from the best members toward lower values, without slopes, within `tests`."""
    values = goal.values(members)
    ranked = members[values.argsort()[: (values < np.inf).sum()]]
    cell = home_of(terrain.test, terrain.cell_of(ranked[0]), ranked[0])
    space = Space(terrain.test.space.names, [cell])
    if not space.solids:
        return Arrival(ranked[0], float(values.min()), converged=True)

    def landscape(unit: Array) -> Array:
        theta = space.from_unit(unit)
        value = goal.values(theta)
        allowed = np.flatnonzero(value < np.inf)
        value[allowed[~terrain.holds(theta[allowed])]] = np.inf
        return value

    count = in_groups(48 + 6 * space.dim)
    starts = np.resize(ranked[cell.holds(ranked)][:count], (count, len(space.names)))
    walkers = descend(
        landscape,
        space.to_unit(rng.permutation(starts)),
        -math.inf,
        rng,
        steps=_SQUEEZE_STEPS,
        evaluations=min(count * _SQUEEZE_STEPS * (10 + 4 * space.dim), tests),
        resolution=goal.tolerance / 4,
    ).walkers
    best = space.from_unit(walkers.unit[[walkers.value.argmin()]])[0]
    return climb(terrain, goal, best if walkers.value.min() < np.inf else ranked[0])


def _value(arrival: Arrival) -> tuple[float, bool]:
    return arrival.value, not arrival.converged
