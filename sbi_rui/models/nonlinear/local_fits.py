"""The local minima of a user's criterion, sought far beyond the user's start."""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.scoring import Criterion, descend

__all__ = ["distinct", "mutated", "polished", "pulled_back", "search"]

_STARTS = 10  # random ones, at an effort of 1. More find more fits, and each costs as much.
_DRAWS = 20  # for each start. The best half of the starts are chosen by their values.
_BRIEFLY, _FULLY = 25, 600  # iterations for all starts, and for the few that do best
_FINALISTS = 3
_SCANS = 4  # the most rounds of moving one parameter of the best fit at a time
_FROM_SCANS = 4  # the lowest dips of those lines, that become starts
_PLACES = 100  # between a covariate's values, that a scan tries
_NEARBY = 10 ** np.linspace(-3, 1.5, 28)  # a scan's steps, as multiples of the parameter's size
_RIDGE = 0.25  # in log likelihood. A profile passes over a lower one.
_BETWEEN = np.array([0.002, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9])
_MOST_KEPT = 10
_BACK, _NO_CHANGE = 0.75 ** np.arange(60), 1e-7  # shares of the way from the start; in a row's loss
_SIMPLICES = 0.3, 0.03, 0.003  # in standard errors
_PROBES = 200


def search(
    criterion: Criterion, starts: Array, covariates: Array, effort: float, rng: np.random.Generator
) -> Array:
    """Some fits may be rough, or the same. The first of the `starts` is followed to its end."""
    starts = criterion.clip(starts)
    count = max(2, round(_STARTS * effort))
    drawn = mutated(criterion, starts, covariates, _DRAWS * count, rng)
    values = criterion.values(drawn)
    order = values.argsort()[: np.isfinite(values).sum()]
    chosen = np.r_[order[: count // 2], rng.permutation(order[count // 2 :])[: count // 2]]
    theta, values = _descended(criterion, np.vstack([starts, drawn[chosen]]), keeps_first=True)
    for _ in range(_SCANS):
        if not np.isfinite(least := values.min()):
            break
        beside = _beside(criterion, theta[values.argmin()], covariates, rng)
        further, further_values = _descended(criterion, beside, keeps_first=False)
        theta, values = np.vstack([theta, further]), np.r_[values, further_values]
        if not further_values.min() < least - 1e-4 * abs(least) / criterion.weights.sum():
            break
    return theta[np.isfinite(values)]


def _descended(criterion: Criterion, starts: Array, keeps_first: bool) -> tuple[Array, Array]:
    theta, values = descend(criterion, starts, _BRIEFLY)
    order = values.argsort()
    finalists = np.unique(np.r_[order[:_FINALISTS], 0]) if keeps_first else order[:1]
    theta[finalists], values[finalists] = descend(criterion, theta[finalists], _FULLY)
    return theta, values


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


def _beside(criterion: Criterion, fit: Array, covariates: Array, rng: np.random.Generator) -> Array:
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
    return np.vstack([fit, lowest, rng.permutation(negated)[:_STARTS]])


def _places(column: Array, near: float) -> Array:
    """Midpoints between its values: some all over, and all those that are nearest."""
    values = np.unique(column)
    middles = (values[1:] + values[:-1]) / 2
    nearest = abs(middles - near).argsort()[: _PLACES // 2]
    return np.r_[middles[:: 1 + len(middles) // _PLACES], middles[nearest]]


def distinct(theta: Array, loss: Callable[[Array], Array]) -> Array:
    """The best first, without those that no ridge parts from a better one. Of fits that tie, the
    earliest counts as the best. `loss` is on the scale of a log likelihood."""
    values = loss(theta)
    order = np.where(values < values.min() + 0.01, -np.inf, values).argsort(kind="stable")
    kept: list[int] = []
    while len(order) and len(kept) < _MOST_KEPT:
        kept.append(order[0])
        if not len(order := order[1:]):
            break
        between = theta[order, None] + _BETWEEN[:, None] * (theta[kept[-1]] - theta[order, None])
        ridges = loss(between.reshape(-1, theta.shape[1])).reshape(len(order), -1).max(axis=1)
        order = order[~(ridges < values[order] + _RIDGE)]
    return theta[kept]


def polished(
    loss: Callable[[Array], Array], fit: Array, steps: Array, rng: np.random.Generator
) -> Array:
    """By Nelder and Mead's method, which follows a crease that differences would cross. The
    `steps`, in rows, are about a standard error long. It runs while some random step gains."""
    from scipy.optimize import minimize

    def loss_at(z: Array) -> float:
        return float(np.nan_to_num(loss((fit + z @ steps)[None])[0], nan=1e300))

    z = np.zeros(len(steps))
    for size in _SIMPLICES:
        probes = rng.normal(size=(_PROBES, len(z))) * np.geomspace(1e-5, size, _PROBES)[:, None]
        if not (loss(fit + (z + probes) @ steps) < loss_at(z) - 1e-7).any():
            break
        simplex = np.vstack([z, z + size * np.eye(len(z))])
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-6, "adaptive": len(z) > 2}
        z = minimize(loss_at, z, method="Nelder-Mead", options=options | {"maxfev": 80 * len(z)}).x
    return fit + z @ steps


def pulled_back(losses: Callable[[Array], Array], fit: Array, start: Array) -> Array:
    """Each parameter that has run off, as far back toward its start as changes no row's loss."""
    for j in range(len(fit)):
        theta = np.tile(fit, (len(_BACK), 1))
        theta[:, j] = start[j] + _BACK * (fit[j] - start[j])
        if not abs(np.diff(losses(theta[:2]), axis=0)).max() < _NO_CHANGE:
            continue
        values = losses(theta)
        is_level = abs(values - values[0]).max(axis=1) < _NO_CHANGE
        fit = theta[np.cumprod(is_level).sum() - 1]
    return fit
