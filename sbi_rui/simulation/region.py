"""The θ that a score has not ruled out, as a population with an equal share in each cluster.

Equal shares keep a small mode from being starved by a large one, or by one that an error favours.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sbi_rui.core.arrays import Array
from sbi_rui.spaces import Space

__all__ = ["Region", "Score", "free_axes", "narrowed", "pockets"]

Score = Callable[[Array], Array]  # θ, (B, P), to a number that is at most 0 inside the region

_MEMBERS, _KEPT = 640, 0.25  # of a population; the share that survives each fall of the level
_MOST_LEVELS, _STEPS = 16, 4
_DESCENTS, _DESCENT_STEPS = 128, 40
_MOST_CLUSTERS = 8
_WORTH_A_SPLIT = 0.6  # the fall in log volume. Less would cut up one round body, by chance.
_SIZES = math.log(0.1), math.log(2.0)  # of a step, in the cluster's own sds


class Region(NamedTuple):
    """Its members `theta`, each one's `cluster`, and the log of about its volume."""

    theta: Array
    cluster: Array
    log_volume: float


def free_axes(space: Space) -> Array:
    """(P, d): it takes θ to coordinates that vary freely, each over a range of about 1."""
    widths = space.upper - space.lower
    sums = np.zeros((len(space.cells[0].simplices), len(widths)))
    for row, block in zip(sums, space.cells[0].simplices, strict=True):
        row[block] = 1
    axes = np.eye(len(widths))[:, widths > 0] / widths[widths > 0]
    return axes @ linalg.null_space(sums[:, widths > 0]) if len(sums) else axes


def narrowed(
    space: Space,
    theta: Array,
    scoring: Callable[[Array], Score],
    rng: np.random.Generator,
    others: Array,
    members: int = _MEMBERS,
) -> Region:
    """From a population `theta`, and any of the `others` that do as well.

    Each cluster has a level of its own, which falls to 0. It is dropped only once it shows that it
    cannot keep up. `scoring` measures against the best of the θ that it is given.
    """
    axes, joined = free_axes(space), len(theta)
    theta = np.vstack([theta, others])
    for number in range(_MOST_LEVELS):
        values = (score := scoring(theta))(theta)
        common = max(np.sort(values)[int(_KEPT * min(members, len(values)))], 0)
        is_kept = (values <= common) | (np.arange(len(theta)) < joined)
        theta, first = np.unique(theta[is_kept], axis=0, return_index=True)
        values, clusters, levels = values[is_kept][first], [], []
        for rows in _clusters(theta @ axes):
            least, level, median = np.quantile(values[rows], [0, _KEPT, 0.5])
            if least - (median - least) * (number < _MOST_LEVELS - 1) <= common:
                rows = rows[values[rows] <= max(level, 0)]
                clusters += (parts := [rows[part] for part in _clusters(theta[rows] @ axes)])
                levels += [max(level, 0)] * len(parts)
        log_volume = np.logaddexp.reduce([_log_volume(theta[rows] @ axes) for rows in clusters])
        each = -(-members // (len(clusters) * (2 if any(levels) else 1)))  # few serve on the way

        roots = np.array(
            [np.linalg.cholesky(_covariance(theta[rows] @ axes)).T for rows in clusters]
        )
        theta = np.vstack([theta[np.resize(rng.permutation(rows), each)] for rows in clusters])
        joined, of_each = len(theta), np.repeat(levels, each)
        for _ in range(_STEPS):
            steps = rng.standard_normal((len(clusters), each, axes.shape[1])) @ roots
            sizes = np.exp(rng.uniform(*_SIZES, (len(theta), 1))) * 2 / axes.shape[1] ** 0.5
            tried = theta + sizes * steps.reshape(len(theta), -1) @ np.linalg.pinv(axes)
            if len(taken := np.flatnonzero(space.holds(tried))):
                taken = taken[score(tried[taken]) <= of_each[taken]]
            theta[taken] = tried[taken]
        if not any(levels):
            break
    return Region(theta, np.arange(len(clusters)).repeat(each), float(log_volume))


def pockets(
    space: Space, score: Score, is_new: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Members all over the new parts that uniform points reach, each downhill by itself. A pocket
    may be too small for any population to meet, but its basin is not."""
    to_theta = np.linalg.pinv(free_axes(space))

    def walked(theta: Array, size: float, steps: int) -> Array:
        values, sizes = score(theta), np.full((len(theta), 1), size)
        for _ in range(steps):
            tried = theta + sizes * rng.standard_normal((len(theta), len(to_theta))) @ to_theta
            tried = tried.clip(space.lower, space.upper)
            is_taken = space.holds(tried) & ((of_tried := score(tried)) <= values.clip(0))
            theta[is_taken], values[is_taken] = tried[is_taken], of_tried[is_taken]
            sizes *= np.where(is_taken, 1.5, 0.87)[:, None]
        return theta[values <= 0]

    reached = walked(space.sample(_DESCENTS, rng), 0.1, _DESCENT_STEPS)
    if not (len(reached) and len(reached := reached[is_new(reached)])):
        return reached
    return walked(np.resize(reached, (_DESCENTS, reached.shape[1])), 0.01, _DESCENT_STEPS // 4)


def _covariance(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    covariance = centred.T @ centred / len(points)
    return covariance + np.diag(1e-6 * covariance.diagonal() + 1e-16)


def _log_volume(points: Array) -> float:
    """Of their ellipsoid. Few points understate it."""
    count, dim = points.shape
    return np.linalg.slogdet(_covariance(points))[1] / 2 + dim * (dim + 3) / (2 * count)


def _clusters(points: Array) -> list[Array]:
    """The places of each one's points. One is halved for as long as that saves much volume."""
    pending, clusters = [np.arange(len(points))], list[Array]()
    while pending:
        rows = pending.pop(0)
        may_split = len(pending) + len(clusters) + 1 < _MOST_CLUSTERS
        if may_split and (side := _halves(points[rows])) is not None:
            pending += [rows[side], rows[~side]]
        else:
            clusters.append(rows)
    return clusters


def _halves(points: Array) -> Array | None:
    """The best cut across a parameter or a principal axis: at its middle, or at its widest gap."""
    count, dim = points.shape
    if count < 2 * (fewest := 2 * dim + 4):
        return None
    principal = np.linalg.eigh(_covariance(points))[1][:, -2:]
    along = np.hstack([points, points @ principal])
    inner = np.sort(along, axis=0)[fewest - 1 : count - fewest + 1]
    at_a_gap = np.take_along_axis(inner, np.diff(inner, axis=0).argmax(axis=0)[None], 0)
    sides = np.hstack([along > at_a_gap, along > along.mean(axis=0)]).T
    sides = sides[(sides.sum(axis=1) >= fewest) & (sides.sum(axis=1) <= count - fewest)]
    volumes = [
        np.logaddexp(_log_volume(points[side]), _log_volume(points[~side])) for side in sides
    ]
    is_worth_it = volumes and min(volumes) < _log_volume(points) - _WORTH_A_SPLIT
    return sides[np.argmin(volumes)] if is_worth_it else None
