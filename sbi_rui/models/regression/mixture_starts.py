"""Where to start the fit of a mixture of regressions, and where a light component may hide."""

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.glm import GeneralisedLinear
from sbi_rui.models.regression.predictors import Predictors
from sbi_rui.models.regression.starts import elemental_fits
from sbi_rui.models.sample import Sample

__all__ = ["alike", "by_partitions", "through_rows"]

_STARTS, _CLUSTERINGS = 8, 2
_SHARED = 0.02  # of each row, that every component gets, so that each has a fit
_REASSIGNMENTS = 3  # of each row to the nearest plane


def _packed(predictors: Predictors, by_component: Array, weights: Array) -> Array:
    """θ from one regression's θ for each component."""
    lines, scalars = np.split(by_component, [len(predictors.linear[0].names)], axis=1)
    return np.r_[lines.ravel(), scalars.T.ravel(), weights if len(by_component) > 1 else []]


def alike(predictors: Predictors, theta: Array) -> Array:
    count = len(predictors.linear)
    return _packed(predictors, np.tile(theta, (count, 1)), np.full(count, 1 / count))


def _heights(family: GeneralisedLinear, rows: Array) -> Array:
    if (heights := family.linked(rows[:, -1])) is not None:
        return heights
    return special.logit((rows[:, -1] + 0.5) / (family.greatest(rows) + 1))  # type: ignore[arg-type]


def by_partitions(
    predictors: Predictors, family: GeneralisedLinear, sample: Sample, rng: np.random.Generator
) -> Array:
    """Each component is fitted to a part of the rows. The parts are layers of the residuals from
    one plane, layers of their sizes, the rows nearest to each of some random planes, or clusters of
    the rows."""
    linear = family.coefficients
    rows = sample.rows
    count = len(predictors.linear)
    heights, design = _heights(family, rows), linear.design(rows)
    residuals = heights - linear.fitted(rows, linear.least_squares(rows, sample.weights, heights))

    def layers(values: Array, shares: Array) -> Array:
        cuts = np.quantile(values, np.cumsum(shares)[:-1].clip(0, 1))
        return np.searchsorted(cuts, values)

    def shares_of(labels: Array) -> Array:
        return sample.weights * ((labels == np.arange(count)[:, None]) + _SHARED / count)

    even = np.full(count, 1 / count)
    partitions = [layers(residuals, even), layers(residuals, rng.dirichlet(np.ones(count)))]
    partitions.append(layers(abs(residuals), rng.dirichlet(np.full(count, 3))))
    while len(partitions) < _STARTS:
        planes = elemental_fits(linear, sample, heights, count, rng)
        for _ in range(_REASSIGNMENTS):
            labels = abs(heights - linear.offset(rows) - planes @ design.T).argmin(axis=0)
            planes = np.array([linear.least_squares(rows, w, heights) for w in shares_of(labels)])
        partitions.append(labels)
    partitions += _clusters(np.column_stack([design, heights]), count, rng)
    starts = []
    for shares in map(shares_of, partitions if count > 1 else partitions[:1]):
        guesses = [family.guess(rows, share / share.sum()) for share in shares]
        starts.append(_packed(predictors, np.array(guesses), shares.sum(axis=1) / shares.sum()))
    return np.array(starts)


def _clusters(points: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """Labels by a few steps of k-means. Lines that serve different ranges of a covariate lie in no
    layers of the residuals."""
    points = (points - points.mean(axis=0)) / (
        points.std(axis=0) + 1e-9 * abs(points).max(axis=0) + 1e-300
    )
    partitions = []
    for centres in points[rng.integers(len(points), size=(_CLUSTERINGS, count))]:
        for _ in range(2 * _REASSIGNMENTS):
            labels = (2 * points @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
            members = labels == np.arange(count)[:, None]
            centres = members @ points / members.sum(axis=1, keepdims=True).clip(1)
        partitions.append(labels)
    return partitions


def through_rows(
    family: GeneralisedLinear, sample: Sample, count: int, rng: np.random.Generator
) -> Array:
    """One regression's θ: planes through a few rows each, with any scalar of any smaller order."""
    planes = elemental_fits(family.coefficients, sample, _heights(family, sample.rows), count, rng)
    scalars = family.guess_for(sample)[planes.shape[1] :]
    return np.hstack([planes, scalars * 10 ** rng.uniform(-3, 0.5, (count, len(scalars)))])
