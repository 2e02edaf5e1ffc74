"""Reference sets, drawn without the builder."""

import math
from dataclasses import dataclass

import numpy as np

from sbi_rui.bench.catalogue import Problem
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import InvertibleTest, boundary_of
from sbi_rui.search.exact import Exact, LevelSet
from sbi_rui.search.sampling.bridges import bridge_in_mixture
from sbi_rui.search.sampling.chains import (
    around,
)
from sbi_rui.search.sampling.coordinates import Exchangeable
from sbi_rui.search.sampling.subset_simulation import descend, design_effect, in_groups, pooled
from sbi_rui.sharp.tests import SharpTest

__all__ = ["Reference", "reference_for"]

_WORK = 1e10  # density evaluations that rejection may take: about a minute
_BATCH = 100_000
_CHAINS, _STEPS_A_DIMENSION = 256, 60
_STALLED = "The descent for the reference set stalled before it reached the set."


@dataclass(frozen=True)
class Reference:
    """Uniform `members` of the 95% set, `worth` so many independent ones, and its `share`."""

    members: Array
    worth: float
    share: float
    relative_error: float


def reference_for(problem: Problem, test: InvertibleTest, members: int = 4000) -> Reference:
    """By rejection from a region known to hold the set; failing that, by very long exact chains."""
    exact, boundary, rng = Exact(test), boundary_of(0.05), generator(0, "reference")
    batches: list[Array] = []
    affordable = _WORK / max(test.costs.per_theta or 0, 200)
    with one_thread():
        if test.search_hints.is_large:
            return _from_the_fit(exact, boundary, members, rng)
        if isinstance(test, SharpTest):
            return _within_the_guard(test, boundary, members, rng)
        while (count := sum(map(len, batches))) < members:
            if exact.spent >= 3 * _BATCH and (count + 1) / exact.spent * affordable < members:
                return _by_chains(exact, boundary, members, rng)
            theta, share = problem.cover(test, _BATCH, rng)
            batches.append(theta[exact(theta) <= boundary])
    hit_rate = count / exact.spent
    theta = np.vstack(batches)[: 5 * members]
    return Reference(theta, len(theta), share * hit_rate, math.sqrt((1 - hit_rate) / count))


def _within_the_guard(
    test: SharpTest, boundary: float, members: int, rng: np.random.Generator
) -> Reference:
    """Chains descend the sharp score from uniform members of the guard's set, which are cheap."""
    level, space = boundary_of(0.05 * test.shares[0]), test.space
    wider = _by_chains(Exact(test.guard), level, members, rng)

    def score_of(unit: Array) -> Array:
        score = test.guard.scores(theta := space.from_unit(unit))
        in_guard, score[:] = score <= level, np.inf
        score[in_guard] = test.scores(theta[in_guard])
        return score

    descent = descend(score_of, space.to_unit(wider.members), boundary, rng, steps=60)
    if not descent.reached:
        raise InputError(_STALLED)
    descent.chains.walk(score_of, boundary, 400, rng)
    worth = len(descent.chains) / max(design_effect(descent.chains.state), 1)
    share, error = descent.estimate
    theta = space.from_unit(descent.chains.points)
    return Reference(theta, worth, wider.share * share, math.hypot(wider.relative_error, error))


def _from_the_fit(
    exact: Exact, boundary: float, members: int, rng: np.random.Generator
) -> Reference:
    """Chains that spread from the fit for several times as long as an audit's do."""
    test = exact.test
    states = []
    hints = test.search_hints.likely()
    chart = Exchangeable(test.space.continuous_cells[0], test.search_hints.exchangeable)
    chains = around(chart, hints[exact(hints).argmin()], exact, boundary, _CHAINS, rng)
    chains.tune(exact, boundary, _STEPS_A_DIMENSION * test.space.dim, rng)
    for _ in range(-(-members // _CHAINS)):
        chains.walk(exact, boundary, _STEPS_A_DIMENSION * test.space.dim // 40, rng)
        states.append(chains.state.copy())
    y = np.stack(states, axis=1).reshape(-1, chains.state.shape[1])
    worth = len(y) / max(design_effect(chart.invariants(y)), 1)
    return Reference(
        chart.decode(chart.shuffled(y, rng)),
        worth,
        *bridge_in_mixture(chains, y, _BATCH, LevelSet(exact, boundary), rng),
    )


def _by_chains(exact: Exact, boundary: float, members: int, rng: np.random.Generator) -> Reference:
    start = rng.random((in_groups(members), exact.test.space.dim))
    descent = descend(exact.on_cube, start, boundary, rng, steps=120)
    if not descent.reached:
        raise InputError(_STALLED)
    for _ in range(12):
        descent.chains.walk(exact.on_cube, boundary, 400, rng)
        if (effect := max(design_effect(descent.chains.state), 1)) < 1.5:
            break
    theta = exact.test.space.from_unit(descent.chains.points)
    estimates = [descent.estimate]
    while pooled(estimates)[1] > 0.03 * math.sqrt(4000 / members) and len(estimates) < 16:
        start = rng.random(start.shape)
        estimates.append(descend(exact.on_cube, start, boundary, rng, steps=40).estimate)
    return Reference(theta, len(theta) / effect, *pooled(estimates))
