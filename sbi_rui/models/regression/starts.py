"""Where to start a regression's fit, and where to look for members that lie apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.predictors import Linear, Predictors, whitening
from sbi_rui.models.sample import Sample

__all__ = ["Whitener", "cores", "distant", "elemental_fits", "fitting_remote", "whitener"]

Linked = Callable[[Array], Array | None]

# Planes through a few random rows each. With 5 coefficients and 30% bad rows, one of 200 is almost
# surely clean. With many more coefficients the other cores must do.
_ELEMENTAL_FITS = 200
_INLIER = 4.0  # median absolute residuals, which is 2.7 sd of normal errors
_LOG_ODDS_SD = 2.0  # of those that are tried for a row, since a yes or no does not fix them
_REMOTE = 20.0  # typical distances from a covariate's median


class Whitener(NamedTuple):
    """A change of the rows that eases a fit, and the way back for θ."""

    whiten: Callable[[Sample], Sample]
    restore: Callable[[Array], Array]


def whitener(predictors: Predictors, sample: Sample) -> Whitener:
    """Covariates become uncorrelated units, so that an optimiser meets no narrow valley.

    Bounds would not survive the change, so it leaves out the columns that have some.
    """
    changes = []
    for linear, block in zip(predictors.linear, predictors.blocks, strict=False):
        changed = np.flatnonzero(linear.is_unbounded & (np.flatnonzero(linear.is_free) > 0))
        columns = linear.places[changed]
        centred = linear.is_free[0] and linear.is_unbounded[0]
        centre = centred * (sample.weights @ sample.rows[:, columns])
        basis, determined = whitening(sample.rows[:, columns], sample.weights, centre)
        changes.append((block.start, block.start + changed, columns, centre, basis * determined))

    def whiten(subsample: Sample) -> Sample:
        rows = subsample.rows.copy()
        for _, _, columns, centre, basis in changes:
            rows[:, columns] = (rows[:, columns] - centre) @ basis
        return Sample.tally(rows, subsample.counts)

    def restore(theta: Array) -> Array:
        theta = theta.copy()
        for intercept, changed, _, centre, basis in changes:
            theta[:, changed] = theta[:, changed] @ basis.T
            theta[:, intercept] -= theta[:, changed] @ centre
        return theta

    return Whitener(whiten, restore)


def cores(
    linear: Linear, sample: Sample, heights: Array | None, rng: np.random.Generator
) -> list[Sample]:
    """The rows with central covariates, and those near a plane of least median distance.

    Residuals from least squares cannot expose bad covariates, which pull the fit to themselves.
    """
    rows = sample.rows
    distance = np.linalg.norm(sample.remoteness()[:, :-1], axis=1)
    subsets = [distance <= np.quantile(distance, 0.6)]
    if heights is not None:
        planes = elemental_fits(linear, sample, heights, _ELEMENTAL_FITS, rng)
        misses = abs(heights - linear.offset(rows) - planes @ linear.design(rows).T)
        typical = np.median(misses, axis=1)
        subsets.append(misses[typical.argmin()] <= _INLIER * typical.min())
    return [sample.where(kept) for kept in subsets if 2 * rows.shape[1] < kept.sum() < len(kept)]


def elemental_fits(
    linear: Linear, sample: Sample, heights: Array, count: int, rng: np.random.Generator
) -> Array:
    """The free coefficients of planes that each pass through the heights of a few random rows."""
    chosen = sample.positions(rng.random((count, len(linear.names))))
    rows = sample.rows[chosen]
    basis, determined = linear.whitening(sample)
    inverse = np.linalg.pinv(linear.design(rows) @ basis * determined)
    return (inverse @ (heights[chosen] - linear.offset(rows))[..., None])[..., 0] @ basis.T


def distant(
    linear: Linear,
    sample: Sample,
    theta: Array,
    unit: float,
    rng: np.random.Generator,
    may_steepen: bool,
) -> Array:
    """The θ, sent far along directions that the rows do not determine. If there are none, they may
    be steepened toward a step, or given one extreme coefficient, whose term swamps the rest."""
    count, free = len(theta), len(linear.names)
    basis, determined = linear.whitening(sample)
    if not free or (determined.all() and not may_steepen):
        return theta[:0]
    reach = 10 ** rng.uniform(0, 6, (count, 1))
    if not determined.all():
        steps = rng.standard_normal((count, (~determined).sum())) @ basis[:, ~determined].T
        theta[:, :free] += unit * reach * steps
        return theta
    alone = np.eye(free)[rng.integers(free, size=count)] * (rng.random((count, 1)) < 0.3)
    swing = (
        rng.choice([-1e3, 1e3], (count, 1)) * reach / linear.design(sample.rows).std(axis=0).clip(1)
    )
    swung = theta[:, :free] + alone * swing
    theta[:, :free] *= np.where(rng.random((count, 1)) < 0.5, reach, reach**0.2)
    theta[:, :free] = np.where(alone.any(axis=1, keepdims=True), swung, theta[:, :free])
    return theta


def fitting_remote(
    linear: Linear,
    sample: Sample,
    near: Array,
    linked: Linked,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """θ from `near`, each moved to fit a row with remote covariates, with the least change for the
    rest. They lie on thin sheets, off which a robust divergence writes such a row off."""
    remote = sample.is_remote(_REMOTE, slice(-1))
    free = len(linear.names)
    if not remote.any() or not free:
        return near[:0]
    rows = sample.rows[remote][rng.integers(remote.sum(), size=count)]
    theta = near[rng.integers(len(near), size=count)]
    heights = linked(rows[:, -1])
    heights = rng.normal(0, _LOG_ODDS_SD, count) if heights is None else heights
    rest = sample.remembered("not remote", lambda: sample.where(~remote))
    design, basis = linear.design(rows), linear.whitening(rest)[0]
    directions = design @ basis @ basis.T
    residuals = heights - linear.offset(rows) - (design * theta[:, :free]).sum(axis=1)
    leverages = (design * directions).sum(axis=1)
    lengths = residuals / np.where(leverages > 0, leverages, np.inf)
    theta[:, :free] += directions * lengths[:, None]
    return theta
