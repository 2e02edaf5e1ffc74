"""The search without gradients: subset simulation on the objective, within the set.

Gradients do not show a jump in the score or the objective, so a local solve stalls where it meets
one. Chains only need to know whether a θ is a member.
"""

import math

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.optimize.objective import Result, SearchProblem, Status
from sbi_rui.search.sampling.subset_simulation import descend, in_groups
from sbi_rui.spaces import Cell

__all__ = ["without_gradients"]

_STEPS = 12  # moves of each chain between two levels
_DISTINCT = 0.25  # the share of the chains that must end apart, to show that they could still move
_PLATEAU = 10  # members that all share the least value show that the objective is flat there


def without_gradients(
    problem: SearchProblem,
    which: int,
    ranked: Array,
    cell: Cell,
    rng: np.random.Generator,
    tests: float,
) -> tuple[Result, Array]:
    """From the `ranked` members, the best first. Also gives members that the chains met on the way,
    which show the set's shape there."""
    objective = problem.objectives[which]

    def value_of(unit: Array) -> Array:
        theta = cell.from_unit(unit)
        value = objective.values(theta)
        if len(allowed := np.flatnonzero(value < np.inf)):
            slacks = problem.slacks(theta[allowed], np.full(len(allowed), which))
            value[allowed[~(slacks.min(axis=1) >= 0)]] = np.inf
        return value

    initial = Result(ranked[0], float(objective.values(ranked[:1])[0]), Status.STALLED, cell)
    if not cell.dim:
        return initial._replace(status=Status.EXHAUSTED), ranked
    count = in_groups(48 + 6 * cell.dim)
    starts = np.resize(ranked[cell.holds(ranked)][:count], (count, len(initial.theta)))
    evaluations = min(count * _STEPS * (10 + 4 * cell.dim), tests)
    descent = descend(
        value_of,
        cell.to_unit(rng.permutation(starts)),
        -math.inf,
        rng,
        steps=_STEPS,
        evaluations=evaluations,
        resolution=objective.tolerance / 4,
    )
    chains = descent.chains
    met = cell.from_unit(np.vstack([descent.chains.points, *descent.trail]))
    best = chains.value.argmin()
    values = objective.values(ranked)
    value = min(float(chains.value[best]), initial.value)
    tolerance = objective.tolerance
    is_flat = len(ranked) >= _PLATEAU and values.max() <= value + tolerance
    has_closed_in = (
        np.median(chains.value) <= value + tolerance < initial.value
    )  # staying put is no proof
    could_move = len(np.unique(chains.state, axis=0)) > _DISTINCT * count
    status = Status.EXHAUSTED if is_flat or (has_closed_in and could_move) else Status.STALLED
    return Result(met[best] if value < initial.value else initial.theta, value, status, cell), met
