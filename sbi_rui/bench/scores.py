"""How well a surrogate's set agrees with a reference."""

import math

import numpy as np

from sbi_rui.bench.reference import Reference
from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.protocol import boundary_of
from sbi_rui.results.confidence_set import ConfidenceSet
from sbi_rui.search.sampling.chains import at_members, in_cube
from sbi_rui.search.sampling.coordinates import Exchangeable
from sbi_rui.search.sampling.subset_simulation import descend, in_groups

__all__ = ["precision_of", "scores_of"]

_RECALL = 0.99
_DRAWS, _CHAINS = 2000, 256


def scores_of(region: ConfidenceSet, reference: Reference) -> dict[str, float]:
    """`precision_at_99` moves the cut to where the recall is 0.99, so it judges the fit alone."""
    scores = np.asarray(region.surrogate_score(reference.members))
    level = float(np.quantile(scores, _RECALL, method="higher"))
    return {
        "recall": float((scores <= boundary_of(region.alpha)).mean()),
        "precision": precision_of(region, reference),
        "precision_at_99": precision_of(region, reference, level),
    }


def precision_of(region: ConfidenceSet, reference: Reference, level: float | None = None) -> float:
    """The share of members among uniform θ whose surrogate score is at most the `level`, which by
    default is the set's own. It is NaN if no such θ is found.

    The draws descend the surrogate from the whole space, so far false islands count. Where that
    stalls, or in a large mixture, they spread from the reference's members.
    """
    boundary, rng = boundary_of(region.alpha), generator(0, "precision")
    level = boundary if level is None else level
    with one_thread():
        held = reference.members[region.surrogate_score(reference.members) <= level]
        draw = _spread if region.test.search_hints.is_large else _descended
        theta = draw(region, level, held, rng)
        return float((region.test.scores(theta) <= boundary).mean()) if len(theta) else math.nan


def _descended(region: ConfidenceSet, level: float, held: Array, rng: np.random.Generator) -> Array:
    space = region.space

    def score_of(unit: Array) -> Array:
        return np.asarray(region.surrogate_score(space.from_unit(unit)))

    start = rng.random((in_groups(_DRAWS), space.dim))
    descent = descend(score_of, start, level, rng, steps=12)
    chains = descent.chains
    if not descent.reached:
        if not len(held):
            return held
        chains = in_cube(space.to_unit(rng.choice(held, len(start))), score_of)
    chains.walk(score_of, level, 60, rng)
    return space.from_unit(chains.points)


def _spread(region: ConfidenceSet, level: float, held: Array, rng: np.random.Generator) -> Array:
    def score(theta: Array) -> Array:
        return np.asarray(region.surrogate_score(theta))

    if not len(held):
        return held
    chart = Exchangeable(region.space.continuous_cells[0], region.test.search_hints.exchangeable)
    chains = at_members(chart, rng.choice(held, _CHAINS), score, rng)
    snapshots = []
    chains.tune(score, level, 4 * region.space.dim + 100, rng)
    for _ in range(-(-_DRAWS // _CHAINS)):
        chains.walk(score, level, 25, rng)
        snapshots.append(chains.points[chains.value <= level])
    return np.vstack(snapshots)
