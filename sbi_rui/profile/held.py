"""Fits with a quantity held at a value, many at once, and the statistic z of each.

With T_i the rise in row i's loss from the local fit to the held one, and h_i its leverage,

    z = min( 2 ΣT_i / √Σ(T_i²/(1 − h_i)),  √(2 ΣT_i / φ) ).

The first is the sandwich's z to first order, but follows a skewed loss. The second is the model's
own likelihood ratio, which protects rare events. Groups sum T_i/√(1 − h_i) before it is squared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.newton import minimise
from sbi_rui.profile.influence import Influence

__all__ = ["Held", "Request", "hold"]

_ITERATIONS = 80
_NUMBERS = 2**23  # of the Hessians, or the rows' losses, that are held at once


class Held(NamedTuple):
    """A held fit, at a `distance` from the local one. The loss has that `rise` and `slope`."""

    distance: float
    z: float
    x: Array
    hessian: Array
    rise: float = 0.0
    slope: float = 0.0
    converged: bool = True


class Request(NamedTuple):
    """Move ψ by the `distance`, to the side `sign`."""

    influence: Influence
    sign: int
    distance: float
    start: Array
    hessian: Array  # to start from
    slope: float  # that the loss is expected to have there
    stiffness: float  # of the penalty


def hold(loss: RowLoss, requests: Sequence[Request]) -> list[Held]:
    size = max(1, _NUMBERS // max(len(loss.counts), len(requests[0].start) ** 2))
    batches = (requests[at : at + size] for at in range(0, len(requests), size))
    with np.errstate(all="ignore"):
        return [held for batch in batches for held in _held(loss, batch)]


def _held(loss: RowLoss, requests: Sequence[Request]) -> list[Held]:
    influences = [request.influence for request in requests]
    bounds = np.array([influence.fit.bounds for influence in influences])
    signs, roots = np.array([[request.sign, request.stiffness**0.5] for request in requests]).T
    aims = np.array([request.distance + request.slope / request.stiffness for request in requests])
    estimates = np.array([influence.estimate for influence in influences])
    targets = [influence.target for influence in influences]

    def distances(x: Array, which: Array, with_gradients: bool = True) -> tuple[Array, Array]:
        values, gradients = np.empty(len(x)), np.zeros(x.shape)
        by_target: dict[object, list[int]] = {}
        for place, k in enumerate(which):
            by_target.setdefault(targets[k], []).append(place)
        for places in by_target.values():
            target = targets[which[places[0]]]
            values[places] = target.values(x[places])
            if with_gradients:
                gradients[places] = target.gradients(x[places], bounds[which[places]])
        return signs[which] * (values - estimates[which]), signs[which, None] * gradients

    def penalty(x: Array, which: Array) -> tuple[Array, Array]:
        distance, gradient = distances(x, which)
        return roots[which] * (distance - aims[which]), roots[which, None] * gradient

    starts = loss.coordinates.clip(np.array([request.start for request in requests]), bounds)
    hessians = np.array([request.hessian for request in requests])
    x, value, residual, hessian, converged = minimise(
        loss, starts, bounds, _ITERATIONS, hessians, penalty
    )
    z, rises = _statistics(loss, influences, x)
    reached = distances(x, np.arange(len(x)), with_gradients=False)[0]
    slopes = -roots * residual
    rises[np.isinf(value)] = np.inf
    converged &= np.isfinite(z + reached)
    return list(map(Held, reached, z, x, hessian, rises, slopes, converged))


def _statistics(loss: RowLoss, influences: list[Influence], x: Array) -> tuple[Array, Array]:
    """z and ΣT."""
    rises, spreads = np.empty((2, len(x)))
    for k, (terms, influence) in enumerate(zip(loss.values(x), influences, strict=True)):
        terms -= influence.fit.losses
        rises[k] = terms @ loss.counts
        terms *= influence.fit.inflation
        spreads[k] = np.sqrt(loss.by_unit(terms) ** 2 @ loss.unit_counts)
    dispersions = np.nan_to_num(
        loss.dispersion(x, np.array([influence.way for influence in influences])), nan=1.0
    )
    # From a bound the loss starts at a slope, which the first form would take for evidence.
    dispersions = np.maximum(
        dispersions, [influence.spread * influence.is_pinned for influence in influences]
    )
    ratios = rises.clip(0) / dispersions
    # With no events the ratio is not χ², and e^−ratio is the chance of what was seen.
    exact = -special.ndtri_exp(-ratios - np.log(2))
    of_the_model = np.where(
        [influence.is_unvarying for influence in influences], exact, np.sqrt(2 * ratios)
    )
    return np.where(rises > 0, np.fmin(2 * rises / spreads, of_the_model), 0 * rises), rises
