"""The best of all mixing distributions, freely or under one linear constraint.

Each iteration adds components where the loss would fall fastest, takes a Newton step in the weights
by non-negative least squares, and drops those that reach 0 (Wang, 2007). The loss is convex, so no
mixture at all can gain more than its steepest fall toward any one component (Lindsay, 1983).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.mixing_loss import GRID_STEP, Mixing, MixingLoss

__all__ = ["Constraint", "best_mixing", "held_mixing"]

Constraint = Callable[[Array], Array]  # a number for each place, whose weighted sum is held at 0

_MOST_ITERATIONS = 300
_OF_A_FIT, _OF_A_HELD_FIT = 1e-7, 1e-4  # the gains in loss that are too small to go on for
_LADDER = GRID_STEP * np.outer([-1, 1], 3.0 ** -np.arange(1, 6)).ravel()  # steps from a good place
_RIDGE, _STIFFNESS = 1e-12, 1e5  # shares of a weight's curvature; of the root of the rows
_SHARES = np.r_[1, 0.95, 0.5 ** np.arange(1, 12)]  # of a Newton step
_COARSE, _EM_STEPS = 4, 5  # the first components lie on every so many places of the grid
_MERGES = 1e-5  # the most that merging two components may add to the loss


def best_mixing(loss: MixingLoss) -> Mixing:
    """In the order of their places."""
    grid, rows = loss.on_the_grid, len(loss.counts)
    start = grid.kept(np.unique(np.r_[0 : len(loss.grid) : _COARSE, len(loss.grid) - 2]))
    weights, at_rows = np.ones(len(start.places)), start.densities[:, :rows]
    for _ in range(_EM_STEPS):
        weights = weights * (at_rows @ (loss.sample.weights / (weights @ at_rows)))
    start = start._replace(weights=weights).kept(weights * loss.sample.size > 1e-6)
    return _merged(loss, _descended(loss, start, grid, None, _OF_A_FIT))


def held_mixing(
    loss: MixingLoss, constraint: Constraint, grid: Mixing, fit: Mixing, near: Mixing
) -> Mixing | None:
    """The best for which the constraint's sum is at least 0, or None if there is none.

    It starts from one that is `near`, mixed with the `fit` or with a component of the `grid`.
    """
    if (of_fit := fit.weights @ constraint(fit.places)) >= 0:
        return fit
    if (of_near := near.weights @ constraint(near.places)) > 0:
        other, share = fit, of_near / (of_near - of_fit)
    else:
        if not (helps := (on_grid := constraint(grid.places)) > 0).any():
            return None
        shares = (of_near / (of_near - on_grid[helps]))[:, None]
        k = loss.total((1 - shares) * near.density + shares * grid.densities[helps]).argmin()
        other, share = (
            grid.kept(np.flatnonzero(helps)[[k]])._replace(weights=np.ones(1)),
            shares[k, 0],
        )
    start = near._replace(weights=(1 - share) * near.weights)
    start = start.joined(other._replace(weights=share * other.weights))
    return _descended(loss, start.kept(start.weights > 0), grid, constraint, _OF_A_HELD_FIT)


def _descended(
    loss: MixingLoss, mixing: Mixing, grid: Mixing, constraint: Constraint | None, tolerance: float
) -> Mixing:
    def held(places: Array) -> Array:
        """The coefficients of each sum that is held: the weights' own, and any constraint's."""
        ones = np.ones(len(places))
        return ones[:, None] if constraint is None else np.c_[ones, constraint(places)]

    on_grid, tolerance = held(grid.places), tolerance * loss.unit(mixing.density)
    stalls = 0
    for _ in range(_MOST_ITERATIONS):
        first, second = loss.derivatives(mixing.density)
        sums = held(mixing.places)
        scales = np.sqrt(mixing.weights @ sums**2) + 1e-150
        roots = np.sqrt(mixing.weights)
        prices = np.linalg.lstsq(roots[:, None] * sums / scales, roots * (mixing.densities @ first))
        prices = prices[0] / scales
        slopes = grid.densities @ first - on_grid @ prices
        is_least = (slopes <= np.r_[slopes[1:], np.inf]) & (slopes < np.r_[np.inf, slopes[:-1]])
        valleys = grid.places[is_least & (slopes < 0)]
        places = np.r_[mixing.places, valleys][:, None] + np.r_[0, _LADDER]
        tried = loss.at(places.ravel().clip(grid.places[0], grid.places[-1]))
        of_tried = held(tried.places)
        slopes = (tried.densities @ first - of_tried @ prices).reshape(places.shape)
        if stalls and slopes.min() > -tolerance:
            break
        best = slopes.argmin(axis=1) + places.shape[1] * np.arange(len(places))
        best = best[(slopes.flat[best] < 0) & ~np.isin(tried.places[best], mixing.places)]
        mixing, sums = mixing.joined(tried.kept(best)), np.vstack([sums, of_tried[best]])
        step = _newton_step(loss, mixing, first, second, sums / scales, prices * scales)
        weights = mixing.weights + np.r_[0, _SHARES][:, None] * step
        merits = loss.total(weights @ mixing.densities) - weights @ sums @ prices
        k = 1 if merits[1] <= merits.min() + 0.2 * (merits[0] - merits.min()) else merits.argmin()
        mixing = mixing._replace(weights=weights[k] / weights[k].sum()).kept(weights[k] > 0)
        stalls = stalls + 1 if merits[0] - merits[k] < tolerance else 0
        if stalls > 1:
            break
    return mixing


def _newton_step(
    loss: MixingLoss, mixing: Mixing, first: Array, second: Array, sums: Array, prices: Array
) -> Array:
    """The sums are held by stiff penalties, which their `prices` leave with little to do."""
    size = loss.sample.size * loss.unit(mixing.density)
    roots = np.c_[mixing.densities * np.sqrt(second), size**0.5 * sums]
    lengths = np.linalg.norm(roots, axis=1)
    roots /= lengths[:, None]
    triangle = linalg.cholesky(roots @ roots.T + _RIDGE * np.eye(len(roots)))
    slopes = (mixing.densities @ first - sums @ prices) / lengths
    aim = triangle @ (mixing.weights * lengths) - linalg.solve_triangular(triangle, slopes, "T")
    stiffness = _STIFFNESS * size**0.5
    matrix = np.vstack([triangle, stiffness * sums.T / lengths])
    aim = np.r_[aim, stiffness * np.eye(sums.shape[1])[0]]
    return optimize.nnls(matrix, aim, maxiter=50 * len(aim))[0] / lengths - mixing.weights


def _merged(loss: MixingLoss, mixing: Mixing) -> Mixing:
    """A descent leaves two components astride each place, where one would do."""
    mixing, k = mixing.kept(mixing.places.argsort()), 0
    density = mixing.density
    slack = _MERGES * loss.unit(density)
    while k < len(mixing.places) - 1:
        pair = mixing.kept(np.arange(k, k + 2))
        one = loss.at(np.array([np.average(pair.places, weights=pair.weights)]).clip(*pair.places))
        one = one._replace(weights=pair.weights.sum(keepdims=True))
        after = (density - pair.density).clip(0) + one.density
        if loss.total(after) > loss.total(density) + slack:
            k += 1
            continue
        order = np.r_[:k, len(mixing.places), k + 2 : len(mixing.places)]
        mixing, density = mixing.joined(one).kept(order), after
    return mixing
