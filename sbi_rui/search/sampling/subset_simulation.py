"""Subset simulation: lower a level by quantiles, and keep the chains uniform beneath it."""

import math
from dataclasses import dataclass, field

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.chains import (
    CubeChains,
    Score,
    in_cube,
)

__all__ = ["GROUPS", "KEEP", "Descent", "descend", "design_effect", "in_groups", "pooled"]

GROUPS = 16  # chains descend only from their own group, so groups are nearly independent
KEEP = 0.3  # the share that survives a level


@dataclass
class Descent:
    """Chains uniform on {score ≤ level}. Unless `reached`, it stalled above the target."""

    chains: CubeChains
    level: float = math.inf
    reached: bool = False
    log_share: float = 0.0  # of the starting population's region
    deviations: Array = field(default_factory=lambda: np.zeros(GROUPS))  # of that, by group
    trail: list[Array] = field(default_factory=list)  # a few points of the cube from each level

    @property
    def relative_error(self) -> float:
        return float(self.deviations.std(ddof=1) / math.sqrt(GROUPS))

    @property
    def estimate(self) -> tuple[float, float]:
        """The share at or below the target, and its relative error; unknown if it stalled."""
        return (
            (math.exp(self.log_share), self.relative_error)
            if self.reached
            else (math.nan, math.inf)
        )

    def keep(self, survives: Array, rng: np.random.Generator) -> None:
        """Replace the other chains by copies of survivors, from their own group if it has any."""
        table = survives.reshape(GROUPS, -1)
        self.log_share += math.log(table.mean())
        self.deviations = self.deviations + table.mean(axis=1) / table.mean() - 1
        size = table.shape[1]
        groups = [np.flatnonzero(row) + k * size for k, row in enumerate(table)]
        parents = [
            rng.permutation(group if len(group) else np.flatnonzero(survives)) for group in groups
        ]
        self.chains = self.chains.take(
            np.concatenate([np.resize(survivors, size) for survivors in parents])
        )


def pooled(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    """The mean of independent estimates of a share, and its relative error."""
    shares, errors = np.array([estimate for estimate in estimates if math.isfinite(estimate[1])]).T
    return float(shares.mean()), float(np.linalg.norm(errors) / len(errors))


def in_groups(count: float) -> int:
    """The nearest population that splits into equal groups."""
    return GROUPS * max(2, round(count / GROUPS))


def design_effect(values: Array) -> float:
    """The variance of the groups' means over what independent chains would give; a column mean."""
    columns = values.reshape(len(values), -1)
    between = columns.reshape(GROUPS, -1, columns.shape[1]).mean(axis=1).var(axis=0, ddof=1)
    return float(np.mean(between * len(columns) / GROUPS / np.maximum(columns.var(axis=0), 1e-300)))


def descend(
    score_of: Score,
    start: Array,
    target: float,
    rng: np.random.Generator,
    *,
    steps: int,
    evaluations: float = math.inf,
    resolution: float = 0.0,
) -> Descent:
    """Descend from the points `start` of the cube to `target`, with `steps` moves a level.

    It stops short when the evaluations run out, on a plateau, or when the chains have settled in
    a minimum: their values then span less than `resolution`, or a small part of the way left.
    """
    descent = Descent(in_cube(start, score_of))
    deepest = -30 - 16 * start.shape[1]
    idle = 0
    while descent.chains.evaluations < evaluations and descent.log_share > deepest and idle < 4:
        value = np.sort(descent.chains.value)
        lower = value[: min(np.searchsorted(value, descent.level), math.ceil(KEEP * len(value)))]
        idle = 0 if len(lower) else idle + 1
        if len(lower):
            way = lower[0] - target if math.isfinite(target) else 0
            if way >= 0 and descent.level - lower[0] < max(resolution, 1e-3 * way):
                break
            descent.level = max(float(lower[-1]), target)
            descent.keep(descent.chains.value <= descent.level, rng)
        descent.chains.walk(score_of, descent.level, steps, rng)
        if descent.level <= target:
            descent.reached = True
            break
        descent.trail.append(descent.chains.take(rng.permutation(len(value))[:256]).points)
    return descent
