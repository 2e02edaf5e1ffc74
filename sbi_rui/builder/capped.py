"""A build under a `total_budget`: the test that stands in for the exact one, and the audit.

Every exact test is run while the set is built, and kept with it. No later question runs one.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from sbi_rui.builder.audit import Audit
from sbi_rui.builder.checks import Checks
from sbi_rui.builder.evidence import TEST_BUDGET
from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.hints import Costs, SearchHints
from sbi_rui.protocol import InvertibleTest, Verdict
from sbi_rui.search.exact import Exact
from sbi_rui.search.sampling.chains import (
    CubeChains,
)
from sbi_rui.search.sampling.set_sample import SetSampler

__all__ = ["StandIn", "audit_of_checks", "checked", "outer_level"]

_COST = 40_000  # of a prediction, in density evaluations. It keeps each search to some seconds.
_SHELL = 0.35  # of the wider set's volume. More looks further for misses, and weakens the bound.
_WIDENINGS, _STEPS = 16, 16
_AT_AN_END = 0.5  # times the worst error near the boundary. Less would cut off sharp tips.
_LEAST_RISE, _MOST_RISE = 0.015, 0.1  # of that margin, in depths. 0.01 widens by about 0.7%.
_MOST_MISSED = 0.25  # of the shell's θ. With more, the set probably reaches beyond the shell.


class StandIn(InvertibleTest):
    """The calibrated surrogate as a test, with every exact member that is known.

    A θ beyond the window gets the score of the nearest in it: a set that reaches the edge goes on.
    """

    guarantee = ""

    def __init__(self, build: Build) -> None:
        self._build, self.space = build, build.test.space
        theta, score = build.known
        is_member = score <= build.boundary
        self._members = {
            row.tobytes(): member_score
            for row, member_score in zip(theta[is_member], score[is_member], strict=True)
        }
        self._last_entries = theta[is_member, -1]

    @property
    def costs(self) -> Costs:
        return Costs(_COST, is_exact=False)

    @property
    def search_hints(self) -> SearchHints:
        """The test's, less those that would run it, or that a smooth surrogate has no use for."""
        exact_hints = self._build.test.search_hints
        return replace(
            super().search_hints,
            starts=exact_hints.starts,
            candidates=exact_hints.candidates,
            exchangeable=exact_hints.exchangeable,
            given_bounds=exact_hints.given_bounds,
        )

    def verdict(self, theta: Array) -> Verdict:
        build, space = self._build, self._build.test.space
        score = np.full(len(theta), np.inf)
        for cell in space.continuous_cells:
            if (in_cell := cell.holds(theta, beyond_window=True)).any():
                score[in_cell] = build.amortized(theta[in_cell].clip(cell.lower, cell.upper))
        if build.checks is not None:
            for point, exact in zip(space.points, build.checks.of_points, strict=True):
                score[(theta == point).all(axis=1)] = exact
        for k in np.flatnonzero(np.isin(theta[:, -1], self._last_entries)):
            score[k] = min(score[k], self._members.get(theta[k].tobytes(), np.inf))
        return Verdict.from_score(score)

    @property
    def estimate(self) -> Array | None:
        return self._build.test.estimate


def checked(build: Build, n_jobs: int) -> Build:
    """With the audit's tests run: half in the learned set, and half in a shell around it."""
    settings, space = build.settings, build.test.space
    exact = Exact(build.test, n_jobs, build.block)
    rng = generator(settings.seed, "checks", len(build.labels))
    theta, claimed, shell = build.labels.theta[:0], np.zeros(0, dtype=bool), math.nan
    with one_thread():
        if space.continuous_cells and (widened := _wider(build, rng)) is not None:
            chains, is_uniform = widened
            inside = chains.value <= build.boundary
            count = settings.kept_for_audit
            outside = rng.permutation(np.flatnonzero(~inside))[: count // 2]
            chosen = np.r_[rng.permutation(np.flatnonzero(inside))[: count - len(outside)], outside]
            theta, claimed = space.from_unit(chains.points[chosen]), inside[chosen]
            shell = 1 / inside.mean() - 1 if is_uniform and inside.any() else math.nan
        return replace(
            build, checks=Checks(theta, exact(theta), claimed, np.array(shell), exact(space.points))
        )


def _wider(build: Build, rng: np.random.Generator) -> tuple[CubeChains, bool] | None:
    """Chains over the learned set and its shell, and whether they can be trusted to be uniform."""
    assert build.learned is not None
    learned = Exact(StandIn(build))
    level, rise = build.boundary, build.learned.depth / 16
    set_sample = SetSampler(learned, level, 4 * TEST_BUDGET).unaided(build.members, rng)
    if set_sample.chains is None:
        return None
    count = max(400, 3 * build.settings.kept_for_audit)
    chains = set_sample.chains.take(np.resize(rng.permutation(len(set_sample.chains)), count))
    for _ in range(_WIDENINGS):
        level, rise = build.boundary + rise, rise * 1.5
        chains.walk(learned.on_cube, level, _STEPS, rng)
        if (chains.value > build.boundary).mean() > _SHELL:
            break
    chains.walk(learned.on_cube, level, 2 * _STEPS, rng)
    return chains, set_sample.caveat is None


def outer_level(build: Build) -> float:
    """The stand-in's score up to which intervals reach.

    A cut that misses little volume can still miss an end, which is a single point and often the tip
    that the surrogate knows least. So ends get a further margin, from the errors at the checks.
    """
    checks, learned = build.checks, build.learned
    if checks is None or learned is None:
        return build.boundary
    near = abs(checks.score - build.boundary).argsort()[: max(len(checks.score) // 3, 4)]
    worst = abs(learned(checks.theta[near]) - checks.score[near]).max() if len(near) else np.inf
    rise = min(_LEAST_RISE + _AT_AN_END * worst / learned.depth, _MOST_RISE)
    return build.boundary + learned.depth * float(rise)


def audit_of_checks(build: Build) -> Audit:
    """Clopper and Pearson's bounds on the shares of members in the set and in the shell.

    Nothing beyond the shell is checked, so the whole set's recall has no bound.
    """
    checks = build.checks
    assert checks is not None
    if not build.test.space.continuous_cells:
        return Audit(
            1.0, 1.0, 1.0, 0, 0, checks.tests, "every point of the space is tested exactly"
        )
    is_member = checks.score <= build.boundary
    shell = float(checks.shell)
    (held, tried), (missed, around) = (
        (int(is_member[drawn].sum()), int(drawn.sum()))
        for drawn in (checks.claimed, ~checks.claimed)
    )
    how = "uniform draws from the learned set and from a shell around it"
    if not held or math.isnan(shell):
        how = "draws that found no member" if not held else "draws that may be far from uniform"
        return Audit(math.nan, 0.0, held / tried if tried else math.nan, 0, 0, checks.tests, how)
    least = special.betaincinv(held, tried - held + 1, 0.025)
    most = special.betaincinv(missed + 1, around - missed, 0.975) if missed < around else 1.0
    recall = held / tried / (held / tried + shell * missed / max(around, 1))
    lower = least / (least + shell * most)
    if missed > _MOST_MISSED * around or build.starved:
        lower, how = 0.0, f"{how}, which give no bound because the set may reach further"
    members = held + missed
    return Audit(recall, 0.0, held / tried, members, members, checks.tests, how, float(lower))
