"""The audit's members: uniform over the exact set, with as little trust in the surrogate as can be.

The first of these ways that is affordable and works is taken.

1. Independent uniform draws from the whole space.
2. Chains that descend the exact score from the whole space.
3. Chains on the exact test that start in the *envelope*, a wider set of the surrogate's.
4. Chains on the exact test that start at labelled members.

In a large mixture no descent would arrive, and `search/sampling/burn_in.py` takes the place of the
last three. Its chains must show that they have mixed.

The audit's bound counts only if the set sample has no `caveat`. The first way never has one, and
the second only if its chains fail to move. The last two lean on the very surrogate that is audited,
and `_caveat` lists all that they must pass.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_rui.builder.rounds import Build
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.search.exact import Exact
from sbi_rui.search.sampling.burn_in import burn_in, spread
from sbi_rui.search.sampling.chains import (
    CubeChains,
    Score,
)
from sbi_rui.search.sampling.set_sample import MEMBERS, STEPS, SetSample, SetSampler, copies_of
from sbi_rui.search.sampling.subset_simulation import KEEP, Descent, descend, in_groups

__all__ = ["TEST_BUDGET", "Evidence", "gather_evidence", "sampling_budget_of"]

_WORK = 2e9  # density evaluations that sampling the set may spend: some seconds on one core
_TEST_BUDGET_RANGE = 1e4, 1.5e6  # its least and greatest number of exact tests
TEST_BUDGET = 60_000  # under a total budget: the predictions that take their place
_QUICKER = 10  # other surrogates predict at least this much faster than a Gaussian process
_BUDGETS = 25  # a test of unknown cost is allowed so many times the training budget

# What a set sample that leans on the surrogate must show. Stricter would void more sound bounds.
_LEAST_PRECISION = 0.5  # below it, the surrogate has not learned the set's shape
_LEAST_STAYED = 0.98  # if fewer chains stay in the envelope, it lacks part of the set
_LEAST_MOVED = 0.6  # chains that never moved are only their starts again

_FOR_CHAINS = 6  # times the work, since chains stop as soon as they have mixed
_ON_THE_SURROGATE, _PRECISION_SNAPSHOTS = 0.25, 8  # of the test budget; sets of θ that are tested

_TESTED_A_STEP = 0.7  # the share of a chain's moves that reach the exact test
_SPARE_LEVELS = 4  # an exact descent goes on from the envelope down to the set
_CHEAPER = 4  # the surrogate than an exact test that is worth learning, at the least
_SPUR = 0.4  # a descent that finds a log share this much too small, beyond noise, took a spur
_GUIDE_STEPS, _SPREADING_STEPS = 12, 40  # moves on the surrogate: a level, and in the envelope
_RELEASED_STEPS = 12, 200  # the fewest and the most moves on the exact test after that


class Evidence(NamedTuple):
    set_sample: SetSample
    precision: float  # the share of the amortized set's volume that the exact set holds
    tests: int


def sampling_budget_of(build: Build) -> int:
    """The exact tests that one set sample may spend."""
    settings, cost = build.settings, build.test.costs.per_theta
    if build.is_capped:
        return TEST_BUDGET * (1 if settings.knows_its_error else _QUICKER)
    if settings.audit_budget is not None:
        return settings.audit_budget
    affordable = max(_BUDGETS * settings.budget, 1e5) if cost is None else _WORK / cost
    affordable *= _FOR_CHAINS if build.test.search_hints.is_large else 1
    return int(np.clip(affordable, *_TEST_BUDGET_RANGE))


def gather_evidence(build: Build, n_jobs: int) -> Evidence:
    exact, rng = Exact(build.test, n_jobs), generator(build.settings.seed, "survey")
    sampler = SetSampler(exact, build.boundary, sampling_budget_of(build))
    confirmed = [np.empty(0, dtype=bool)]  # of the draws that the surrogate holds

    def watch(unit: Array, inside: Array) -> None:
        if build.only_screens:
            confirmed.append(inside[inside])
        else:
            is_held = build.amortized(build.test.space.from_unit(unit)) <= build.boundary
            confirmed.append(inside[is_held])

    if drawn := sampler.by_rejection(rng, watch):
        return Evidence(drawn, _share(np.concatenate(confirmed)), exact.spent)
    if build.test.search_hints.is_large:
        set_sample = spread(sampler, build.members, rng)
        precision = (
            1.0 if build.only_screens else _precision_beside(build, set_sample, sampler, rng)
        )
        return Evidence(
            replace(set_sample, caveat=set_sample.caveat or _failed_check(build, precision)),
            precision,
            exact.spent,
        )
    envelope = _Envelope(build, sampler, rng)
    set_sample = _by_exact_descent(sampler, envelope, rng) or envelope.released(rng)
    return Evidence(set_sample, envelope.precision, exact.spent)


def _precision_beside(
    build: Build, set_sample: SetSample, sampler: SetSampler, rng: np.random.Generator
) -> float:
    """The sample's chains go on over the surrogate's set. They would not see a far false island."""
    if set_sample.spread is None:
        return math.nan
    chains = set_sample.spread.rescored(build.amortized)
    exact_scores = []
    steps, _ = burn_in(
        chains, build.amortized, build.boundary, _ON_THE_SURROGATE * sampler.test_budget, rng
    )
    for _ in range(_PRECISION_SNAPSHOTS):
        chains.walk(build.amortized, build.boundary, steps // _PRECISION_SNAPSHOTS, rng)
        exact_scores.append(sampler.exact(chains.points[chains.value <= build.boundary]))
    return _share(np.concatenate(exact_scores) <= build.boundary)


def _by_exact_descent(
    sampler: SetSampler, envelope: "_Envelope", rng: np.random.Generator
) -> SetSample | None:
    """None if it is too expensive, stalls, or misses much of the set.

    Only a reliable envelope may say that it is too expensive or has missed. A poor surrogate must
    not be able to talk the audit out of the way that does not need it.
    """
    chains: float = sampler.fewest_chains
    if envelope.is_reliable:
        affordable = sampler.test_budget / (_TESTED_A_STEP * STEPS * envelope.levels)
        if (chains := min(affordable, MEMBERS)) < sampler.fewest_chains:
            return None
    descent = sampler.descent(chains, rng)
    if not descent.reached or (envelope.is_reliable and envelope.holds_far_more_than(descent)):
        return None
    return sampler.from_descent(descent, rng)


def _caveat(build: Build, precision: float, stayed: float, moved: float) -> str | None:
    """Why chains that the surrogate or the labels placed may be far from uniform."""
    if build.settings.target != "score":
        return "a fit to the indicator gives no envelope"
    if failed_check := _failed_check(build, precision):
        return failed_check
    if not stayed > _LEAST_STAYED:
        return "too many of the chains left the surrogate's wider set"
    if not moved > _LEAST_MOVED:
        return "too few of the chains moved"
    return None


def _failed_check(build: Build, precision: float) -> str | None:
    if build.starved:
        return "too few members were there to check the surrogate on"
    if not precision > _LEAST_PRECISION:
        return "most of the surrogate's set is not in the exact set"
    return None


class _Envelope:
    """Chains spread over the surrogate's set at one depth above the boundary, then tested."""

    def __init__(self, build: Build, sampler: SetSampler, rng: np.random.Generator) -> None:
        assert build.learned is not None
        self._build, self._sampler, self._space = build, sampler, build.test.space
        self._level = build.boundary + build.learned.depth
        self._count = in_groups(
            np.clip(sampler.test_budget / 10, 200, max(2000, 24 * self._space.dim))
        )
        self._descent = self._descend(rng)
        self._envelope_share = self._descent.estimate[0]
        self.levels = self._descent.log_share / math.log(KEEP) + _SPARE_LEVELS
        claimed, inside = self._spread_and_test(rng)
        self.precision = _share(inside[claimed])
        self._met_members = bool(inside.any())
        if self._met_members:  # from here on, the descent is that to the exact set
            self._descent.keep(inside, rng)

    @property
    def _measured(self) -> bool:
        """Whether the chains came from the whole space, and so give the set's share of it."""
        return self._met_members and self._descent.reached

    @property
    def is_reliable(self) -> bool:
        return self._measured and _failed_check(self._build, self.precision) is None

    def holds_far_more_than(self, exact_descent: Descent) -> bool:
        noise = math.hypot(exact_descent.relative_error, self._descent.relative_error)
        return self._descent.log_share - exact_descent.log_share > _SPUR + 3 * noise

    def released(self, rng: np.random.Generator) -> SetSample:
        """Let the members walk on the exact test. Few should leave the envelope."""
        build, exact, chains = self._build, self._sampler.exact, self._descent.chains
        if not self._met_members:
            if not len(build.members):
                return SetSample(None, "searches that found no member with volume")
            chains = self._at_labels(exact.on_cube, rng)
        steps = int(np.clip(self._sampler.test_budget / self._count, *_RELEASED_STEPS))
        moved = chains.walk(exact.on_cube, build.boundary, steps, rng)
        stayed = _share(self._learned(chains.points) <= self._level)
        caveat = _caveat(build, self.precision, stayed, moved)
        set_sample = SetSample(
            chains, "chains on the exact test, started at known members", caveat=caveat
        )
        return self._with_share(set_sample, stayed) if self._measured else set_sample

    def _with_share(self, set_sample: SetSample, stayed: float) -> SetSample:
        share, error = self._descent.estimate
        share /= max(stayed, 1e-3)  # those that left stand for the part beyond the envelope

        def again(rng: np.random.Generator) -> tuple[float, float]:
            envelope_share, noise = self._descend(rng).estimate
            return share * envelope_share / self._envelope_share, noise

        return replace(
            set_sample,
            how="chains on the exact test, started uniformly in a wider set of the surrogate's",
            share=share,
            relative_error=math.hypot(error, 1 - stayed),
            again=again,
            tests_again=self._descent.chains.evaluations // _CHEAPER,
            shared_error=math.hypot(1 - stayed, self._count**-0.5),
        )

    def _spread_and_test(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """For each chain, whether the surrogate holds it, and whether the exact test does."""
        descent, boundary = self._descent, self._build.boundary
        if not descent.reached and len(self._build.members):
            descent.chains = self._at_labels(self._learned, rng)
        chains = descent.chains
        chains.walk(self._learned, np.maximum(self._level, chains.value), _SPREADING_STEPS, rng)
        claimed = chains.value <= boundary
        chains.value = self._sampler.exact.on_cube(chains.points)
        return claimed, chains.value <= boundary

    def _learned(self, unit: Array) -> Array:
        return self._build.amortized(self._space.from_unit(unit))

    def _descend(self, rng: np.random.Generator) -> Descent:
        start = rng.random((self._count, self._space.dim))
        return descend(self._learned, start, self._level, rng, steps=_GUIDE_STEPS)

    def _at_labels(self, score_of: Score, rng: np.random.Generator) -> CubeChains:
        return copies_of(self._space.to_unit(self._build.members), self._count, score_of, rng)


def _share(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else math.nan
