"""Uniform members of the exact set, drawn with as little trust in the surrogate as possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sbi_rui.arrays import Array, generator
from sbi_rui.builder.labels import Exact
from sbi_rui.builder.rounds import Build
from sbi_rui.sampling.descent import KEEP, Descent, descend, in_groups
from sbi_rui.sampling.walkers import Landscape, Walkers, to_normal

__all__ = ["Survey", "allowance_of", "survey"]

_MEMBERS = 4000
_STEPS = 16  # exact moves a level


@dataclass(frozen=True)
class Survey:
    """`walkers` are exact members, in nearly independent groups; None if none was found."""

    walkers: Walkers | None
    how: str
    independent: bool = False  # whether the members are independent draws
    settled: bool = True  # if not, they may be far from uniform
    share: float = math.nan  # of the space, that the set fills
    relative_error: float = math.inf
    precision: float = math.nan
    tests: int = 0
    again: Callable[[np.random.Generator], tuple[float, float]] | None = None  # share, error anew
    shared_error: float = 0.0  # the part of the error that such repeats have in common


def allowance_of(build: Build) -> int:
    """The exact tests that one survey may spend: some seconds' worth, where the cost is known."""
    settings, cost = build.settings, build.test.cost
    if settings.audit_budget is not None:
        return settings.audit_budget
    affordable = max(25 * settings.budget, 1e5) if cost is None else 2e9 / cost
    return int(np.clip(affordable, 1e4, 1.5e6))


def survey(build: Build, n_jobs: int) -> Survey:
    exact, rng = Exact(build.test, n_jobs), generator(build.settings.seed, "survey")
    found = _by_rejection(build, exact, rng) or _by_descent(build, exact, rng)
    return replace(found, tests=exact.spent)


def _by_rejection(build: Build, exact: Exact, rng: np.random.Generator) -> Survey | None:
    """Plain uniform draws, if the set is a large enough share of the space."""
    space, allowance = build.test.space, allowance_of(build)
    batch, drawn = min(max(2000, allowance // 100), allowance // 2), 0
    members: list[Array] = []
    scores, claimed = [], []
    while drawn + batch <= allowance and sum(map(len, members)) < _MEMBERS:
        unit = rng.random((batch, space.dim))
        score = exact.on_cube(unit)
        inside, drawn = score <= build.boundary, drawn + batch
        if drawn == batch and inside.mean() * allowance < min(_MEMBERS / 2, allowance / 20):
            return None
        members.append(unit[inside])
        scores.append(score[inside])
        claimed.append(inside[build.amortized(space.from_unit(unit)) <= build.boundary])
    walkers = Walkers(to_normal(np.vstack(members)), np.concatenate(scores))
    share, hits = len(walkers.z) / drawn, np.concatenate(claimed)
    return Survey(
        walkers,
        "independent uniform draws from the whole space",
        independent=True,
        share=share,
        relative_error=math.sqrt((1 - share) / len(walkers.z)),
        precision=float(hits.mean()) if len(hits) else math.nan,
    )


def _by_descent(build: Build, exact: Exact, rng: np.random.Generator) -> Survey:
    """Descend the exact score from the whole space. If that is too dear or stalls, use a guide."""
    guide = _Guide(build, exact, rng)
    allowance, least = allowance_of(build), max(400, 16 * build.test.space.dim)
    size = min(allowance / (0.7 * _STEPS * guide.levels), _MEMBERS) if guide.trusted else least

    def unguided(rng: np.random.Generator) -> Descent:
        start, boundary = rng.random((in_groups(size), build.test.space.dim)), build.boundary
        return descend(exact.on_cube, start, boundary, rng, steps=_STEPS, evaluations=allowance)

    if size >= least:
        free = unguided(rng)
        if free.reached and (spare := 0.8 * allowance / free.walkers.evaluations - 1) > 1.5:
            size = max(size, min(size * spare, _MEMBERS))  # now that the depth is known
            free = unguided(rng) if size > 1.5 * len(free.walkers.z) else free
        if free.reached and not guide.exceeds(free):
            moved = free.walkers.walk(exact.on_cube, build.boundary, 2 * _STEPS, rng)
            how = "chains that descended the exact score from the whole space, with no surrogate"
            found = Survey(free.walkers, how, False, moved > 0.9, *free.estimate, guide.precision)
            return replace(found, again=lambda rng: unguided(rng).estimate)
    if not guide.found and not len(build.members):
        return Survey(None, "searches that found no member with volume", precision=guide.precision)
    return guide.released(rng)


class _Guide:
    """Walkers spread over an envelope of the amortized set, then thinned to the exact members."""

    def __init__(self, build: Build, exact: Exact, rng: np.random.Generator) -> None:
        assert build.learned is not None
        self.build, self.exact, self.space = build, exact, build.test.space
        self.envelope = build.boundary + build.learned.depth
        most = max(2000, 24 * self.space.dim)
        self.count = in_groups(np.clip(allowance_of(build) / 10, 200, most))
        self.descent = descent = self._descend(rng)
        self.envelope_share = descent.estimate[0]
        self.levels = descent.log_share / math.log(KEEP) + 4
        if not descent.reached and len(build.members):
            descent.walkers = _from_labels(build, self.count, rng, self._score)
        walkers = descent.walkers
        walkers.walk(self._score, np.maximum(self.envelope, walkers.value), 40, rng)
        claimed = walkers.value <= build.boundary
        walkers.value = exact.on_cube(walkers.unit)
        inside = walkers.value <= build.boundary
        self.precision = float(inside[claimed].mean()) if claimed.any() else math.nan
        self.found = bool(inside.any())
        self.measured = self.found and descent.reached
        self.accurate = self.precision > 0.5 and not build.starved
        self.trusted = self.measured and self.accurate
        if self.found:
            descent.keep(inside, rng)

    def _score(self, unit: Array) -> Array:
        return self.build.amortized(self.space.from_unit(unit))

    def _descend(self, rng: np.random.Generator) -> Descent:
        start = rng.random((self.count, self.space.dim))
        return descend(self._score, start, self.envelope, rng, steps=12)

    def exceeds(self, free: Descent) -> bool:
        """Whether a free descent must have missed much of the set, as when it slid down a spur."""
        noise = math.hypot(free.relative_error, self.descent.relative_error)
        return self.trusted and self.descent.log_share - free.log_share > 0.4 + 3 * noise

    def released(self, rng: np.random.Generator) -> Survey:
        """Let the members walk on the exact test. Few should leave the envelope."""
        build, walkers = self.build, self.descent.walkers
        if not self.found:
            walkers = _from_labels(build, self.count, rng, self.exact.on_cube)
        steps = int(np.clip(allowance_of(build) / self.count, 12, 200))
        moved = walkers.walk(self.exact.on_cube, build.boundary, steps, rng)
        stayed = float((self._score(walkers.unit) <= self.envelope).mean())
        settled = self.accurate and stayed > 0.98 and moved > 0.6
        settled &= build.settings.target == "score"
        if not self.measured:
            how = "chains on the exact test, started at known members"
            return Survey(walkers, how, False, settled, precision=self.precision)
        share, error = self.descent.estimate
        share, error = share / max(stayed, 1e-3), math.hypot(error, 1 - stayed)

        def again(rng: np.random.Generator) -> tuple[float, float]:
            envelope_share, noise = self._descend(rng).estimate
            return share * envelope_share / self.envelope_share, noise

        how = "chains on the exact test, started uniformly in a wider set of the surrogate's"
        found = Survey(walkers, how, False, settled, share, error, self.precision)
        return replace(found, again=again, shared_error=math.hypot(1 - stayed, self.count**-0.5))


def _from_labels(
    build: Build, count: int, rng: np.random.Generator, landscape: Landscape
) -> Walkers:
    """Copies of labelled members. Copies of one member stay together, in one group."""
    members = rng.permutation(build.members)[:count]
    chosen = members[np.arange(count) * len(members) // count]
    return Walkers.at(build.test.space.to_unit(chosen), landscape)
