"""Starts for the fit of a user's function, far beyond the user's own."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.criterion import Criterion

__all__ = ["beside", "mutated"]

_NEGATED = 10  # the most parameters whose sign is turned
_FROM_SCANS = 4  # the lowest dips of the lines along the parameters, that become starts
_PLACES = 100  # between a covariate's values, that a scan tries
_NEARBY = 10 ** np.linspace(-3, 1.5, 28)  # a scan's steps, as multiples of the parameter's size


def mutated(
    criterion: Criterion, near: Array, covariates: Array, count: int, rng: np.random.Generator
) -> Array:
    """θ from `near`, with some parameters rescaled, negated, swapped, or put anywhere within their
    bounds. One that may be a place, as a threshold is, may also move to a covariate's value."""
    cell = criterion.cell
    theta = near[rng.integers(len(near), size=count)]
    shape = theta.shape
    kind = rng.random((count, 1))
    factors = 10 ** (rng.normal(size=shape) * rng.uniform(0.1, 1.2, (count, 1)))
    factors *= np.where(rng.random(shape) < 0.15, -1, 1)
    common = rng.choice([-1, 1], (count, 1)) * 10 ** rng.uniform(-1, 3, (count, 1))  # along a ridge
    moved = np.where(theta == 0, criterion.sizes * rng.normal(size=shape), theta)
    moved *= np.where(kind < 0.15, common, factors)
    is_boxed = np.isfinite(cell.floor) & np.isfinite(cell.ceiling)
    low, high = np.where(is_boxed, [cell.floor, cell.ceiling], 0)
    is_anywhere = is_boxed & ((rng.random(shape) < 0.5) | (moved < low) | (moved > high))
    moved = np.where(is_anywhere, rng.uniform(low, high, shape), moved)
    for column in covariates.T:
        is_place = (theta > column.min()) & (theta < column.max()) & (rng.random(shape) < 0.3)
        moved = np.where(is_place, np.quantile(column, rng.random(shape)), moved)
    theta = np.where(rng.random(shape) < rng.uniform(0.3, 1, (count, 1)), moved, theta)
    batch = np.arange(count)
    j, k = rng.integers(shape[1], size=(2, count)) * (kind[:, 0] > 0.9)
    theta[batch, j], theta[batch, k] = theta[batch, k], theta[batch, j]
    return criterion.clip(theta)


def beside(criterion: Criterion, fit: Array, covariates: Array, rng: np.random.Generator) -> Array:
    """The fit with one parameter negated, or moved to another dip of the criterion along it."""
    cell = criterion.cell
    dips, depths = [fit[None][:0]], [np.empty(0)]
    free = np.flatnonzero(cell.floor < cell.ceiling)
    for j in free:
        size = max(abs(fit[j]), criterion.sizes[j])
        grids = [fit[j] + size * np.r_[-_NEARBY, 0, _NEARBY, rng.uniform(-2, 2, _PLACES // 2)]]
        grids += [
            _places(column, fit[j])
            for column in covariates.T
            if column.min() <= fit[j] <= column.max()
        ]
        line = np.unique(np.concatenate(grids[:3]).clip(cell.floor[j], cell.ceiling[j]))
        theta = np.tile(fit, (len(line), 1))
        theta[:, j] = line
        values = np.r_[np.inf, criterion.values(criterion.clip(theta)), np.inf]
        is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]) & (line != fit[j])
        dips.append(theta[is_dip])
        depths.append(values[1:-1][is_dip])
    lowest = np.vstack(dips)[np.concatenate(depths).argsort()[:_FROM_SCANS]]
    negated = fit * (1 - 2 * np.eye(len(fit)))
    negated = negated[cell.holds(negated, beyond_window=True)]
    return np.vstack([fit, lowest, rng.permutation(negated)[:_NEGATED]])


def _places(column: Array, near: float) -> Array:
    """Midpoints between its values: some all over, and all those that are nearest."""
    values = np.unique(column)
    middles = (values[1:] + values[:-1]) / 2
    nearest = abs(middles - near).argsort()[: _PLACES // 2]
    return np.r_[middles[:: 1 + len(middles) // _PLACES], middles[nearest]]
