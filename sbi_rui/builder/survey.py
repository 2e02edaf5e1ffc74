"""Uniform members of the exact set, drawn with as little trust in the surrogate as can be afforded."""

import math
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
    """`walkers` are exact members, in groups that are nearly independent; None if none was found."""

    walkers: Walkers | None
    how: str
    independent: bool = False  # whether the members are independent draws
    settled: bool = True  # if not, they may be far from uniform
    share: float = math.nan  # of the space, that the set fills
    relative_error: float = math.inf
    precision: float = math.nan
    tests: int = 0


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
    members, scores, claimed = [], [], []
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
    assert build.learned is not None
    space, boundary, allowance = build.test.space, build.boundary, allowance_of(build)
    envelope = boundary + build.learned.depth

    def guide(unit: Array) -> Array:
        return build.amortized(space.from_unit(unit))

    count = in_groups(np.clip(allowance / 10, 200, max(2000, 24 * space.dim)))
    guided = descend(guide, rng.random((count, space.dim)), envelope, rng, steps=12)
    levels = guided.log_share / math.log(KEEP) + 4
    if not guided.reached and len(build.members):
        guided.walkers = _from_labels(build, count, rng, guide)
    guided.walkers.walk(guide, np.maximum(envelope, guided.walkers.value), 40, rng)
    claimed = guided.walkers.value <= boundary
    guided.walkers.value = exact.on_cube(guided.walkers.unit)
    inside = guided.walkers.value <= boundary
    precision = float(inside[claimed].mean()) if claimed.any() else math.nan
    if inside.any():
        guided.keep(inside, rng)
    else:
        guided.reached = False

    size = in_groups(min(allowance / (0.7 * _STEPS * levels), _MEMBERS))
    if size >= max(400, 16 * space.dim) or not inside.any():
        size = max(size, in_groups(max(400, 16 * space.dim)))
        start = rng.random((size, space.dim))
        free = descend(exact.on_cube, start, boundary, rng, steps=_STEPS, evaluations=allowance)
        if free.reached and not (guided.reached and _is_smaller(free, guided)):
            moved = free.walkers.walk(exact.on_cube, boundary, 2 * _STEPS, rng)
            how = (
                "chains that descended the exact score from the whole space, without the surrogate"
            )
            share, error = math.exp(free.log_share), free.relative_error
            return Survey(free.walkers, how, False, moved > 0.9, share, error, precision)
    if not inside.any():
        if not len(build.members):
            return Survey(None, "searches that found no member with volume", precision=precision)
        guided.walkers = _from_labels(build, count, rng, exact.on_cube)
        guided.walkers.value[:] = np.minimum(guided.walkers.value, boundary)
    return replace(_released(build, guided, exact, envelope, rng), precision=precision)


def _from_labels(
    build: Build, count: int, rng: np.random.Generator, landscape: Landscape
) -> Walkers:
    """Copies of labelled members. Copies of one member stay together, in one group."""
    members = rng.permutation(build.members)[:count]
    chosen = members[np.arange(count) * len(members) // count]
    return Walkers.at(build.test.space.to_unit(chosen), landscape)


def _is_smaller(free: Descent, guided: Descent) -> bool:
    """Whether the free descent must have missed much of the set, as when it slides down a spur."""
    noise = math.hypot(free.relative_error, guided.relative_error)
    return guided.log_share - free.log_share > 0.4 + 3 * noise


def _released(
    build: Build, guided: Descent, exact: Exact, envelope: float, rng: np.random.Generator
) -> Survey:
    """Let members from the surrogate's envelope walk on the exact test. Few should leave it."""
    walkers = guided.walkers
    steps = int(np.clip(allowance_of(build) / len(walkers.z), 12, 200))
    moved = walkers.walk(exact.on_cube, build.boundary, steps, rng)
    stayed = float((build.amortized(build.test.space.from_unit(walkers.unit)) <= envelope).mean())
    settled = stayed > 0.98 and moved > 0.6 and build.settings.target == "score"
    if not guided.reached:
        return Survey(walkers, "chains on the exact test, started at known members", False, settled)
    how = "chains on the exact test, started uniformly in a wider set of the surrogate's"
    share = math.exp(guided.log_share) / max(stayed, 1e-3)
    return Survey(
        walkers, how, False, settled, share, math.hypot(guided.relative_error, 1 - stayed)
    )
