"""Fits with a quantity held at a value, many at once, each the best from one or more starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.collapse import has_collapsed
from sbi_rui.fitting.multistart import Plan, Solution, Step, multistart
from sbi_rui.fitting.newton import Gaps, minimise
from sbi_rui.fitting.places import pinned
from sbi_rui.profile.influence import Influence
from sbi_rui.profile.statistic import of_held_fits

__all__ = ["Held", "Request", "hold"]

_FROM_ONE_START, _FROM_MANY = Plan(trial=20), Plan(trial=12, finalists=4, finish=50)
_NUMBERS = 2**23  # of the Hessians, or the rows' losses, that are held at once
# A held fit misses its value by about the reciprocal of this, as a share of the distance.
_STIFFNESS = 200.0


class Held(NamedTuple):
    """A fit within `bounds`, whose ψ lies at a `distance` from the local fit's. The loss has that
    `rise` and `slope`."""

    distance: float
    z: float
    x: Array
    bounds: Array
    hessian: Array | None = None
    rise: float = 0.0
    slope: float = 0.0
    converged: bool = True


class Request(NamedTuple):
    """Move ψ by the `distance`, to the side `sign`."""

    influence: Influence
    sign: int
    distance: float
    starts: Array
    bounds: Array
    slope: float  # that the loss is expected to have there
    hessian: Array | None = None  # to begin with

    @property
    def stiffness(self) -> float:
        """Of the penalty."""
        return _STIFFNESS * (self.slope + 1 / self.distance) / self.distance


def hold(loss: RowLoss, requests: Sequence[Request]) -> list[Held]:
    with np.errstate(all="ignore"):
        return [held for batch in _batches(loss, requests) for held in _held(loss, batch)]


def _batches(loss: RowLoss, requests: Sequence[Request]) -> Iterator[list[Request]]:
    room = _NUMBERS // max(len(loss.counts), len(loss.coordinates.axes) ** 2)
    batch, starts = list[Request](), 0
    for request in requests:
        if batch and starts + len(request.starts) > room:
            yield batch
            batch, starts = [], 0
        batch.append(request)
        starts += len(request.starts)
    if batch:
        yield batch


def _held(loss: RowLoss, requests: Sequence[Request]) -> list[Held]:
    step = _HeldStep(loss, requests)
    problem = np.arange(len(requests)).repeat([len(request.starts) for request in requests])
    starts = np.vstack([request.starts for request in requests])
    best = multistart(step, loss.coordinates.clip(starts, step.bounds[problem]), problem)
    z, rises = of_held_fits([request.influence for request in requests], best.points)
    reached = step.distances(best.points, best.problem, with_gradients=False)[0]
    rises[np.isinf(best.values)] = np.inf
    slopes, converged = -step.roots * best.residuals, best.converged & np.isfinite(z + reached)
    bounds = pinned(step.bounds, best.points, loss.jumps) if loss.jumps.any() else step.bounds
    return list(map(Held, reached, z, best.points, bounds, best.hessians, rises, slopes, converged))


@dataclass(frozen=True, eq=False)
class _Penalised(Solution):
    residuals: Array
    hessians: Array


class _HeldStep(Step[_Penalised]):
    """Each request is a problem. A start keeps its place in any parameter in which the loss
    jumps."""

    def __init__(self, loss: RowLoss, requests: Sequence[Request]) -> None:
        self._loss, self._requests = loss, requests
        is_single = all(len(request.starts) == 1 for request in requests)
        self.plan = _FROM_ONE_START if is_single else _FROM_MANY
        self.bounds = np.array([request.bounds for request in requests])
        self._signs, self.roots = np.array([[r.sign, r.stiffness**0.5] for r in requests]).T
        self._aims = np.array([r.distance + r.slope / r.stiffness for r in requests])
        self._estimates = np.array([request.influence.estimate for request in requests])
        self._targets = [request.influence.target for request in requests]

    def distances(
        self, x: Array, problem: Array, with_gradients: bool = True
    ) -> tuple[Array, Array]:
        values, gradients = np.empty(len(x)), np.zeros(x.shape)
        by_target: dict[object, list[int]] = {}
        for place, k in enumerate(problem):
            by_target.setdefault(self._targets[k], []).append(place)
        for places in by_target.values():
            target = self._targets[problem[places[0]]]
            if with_gradients:
                values[places], gradients[places] = target.with_gradients(
                    x[places], self.bounds[problem[places]]
                )
            else:
                values[places] = target.values(x[places])
        signs = self._signs[problem]
        return signs * (values - self._estimates[problem]), signs[:, None] * gradients

    def descend(self, starts: Array, problem: Array, iterations: int) -> _Penalised:
        loss, bounds = self._loss, self.bounds[problem]
        bounds = pinned(bounds, starts, loss.jumps) if loss.jumps.any() else bounds

        def penalty(x: Array, which: Array) -> tuple[Array, Array]:
            distance, gradient = self.distances(x, k := problem[which])
            return self.roots[k] * (distance - self._aims[k]), self.roots[k, None] * gradient

        known = [self._requests[k].hessian for k in problem]
        unknown = np.full((starts.shape[1],) * 2, np.nan)
        hessians = np.array([unknown if hessian is None else hessian for hessian in known])
        x, values, residuals, hessians, converged = minimise(
            loss, starts, bounds, iterations, hessians, penalty, self._gaps(problem)
        )
        values = np.nan_to_num(values + residuals**2 / 2, nan=np.inf, posinf=np.inf)
        collapsed = has_collapsed(loss, x, bounds)
        return _Penalised(x, values, problem, converged, collapsed, residuals, hessians)

    def _gaps(self, problem: Array) -> Gaps | None:
        orders = [self._targets[k].order for k in problem]
        if (order := next(filter(None, orders), None)) is None:
            return None
        is_ordered = np.array([each is not None for each in orders])
        return Gaps(order.gaps, np.where(is_ordered[:, None], order.least, -np.inf))

    def distinct(self, solution: _Penalised) -> _Penalised:
        return solution.best()
