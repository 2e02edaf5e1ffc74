"""The coordinates x in which a loss is minimised, and the axes along which it is differentiated.

x is θ, but with the log of each parameter that must be positive. A step u moves x by `axes` @ u,
and a step of length 1 changes a row's loss by about 1. Steps keep the sum of any weights.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.spaces import Cell, Space

__all__ = ["Coordinates"]

_NUDGE = 1e-5  # the step of a central difference
_RESTING = 1e-8  # of a step: the distance within which a parameter rests on a bound
_HIGHEST_LOG = 690.0


class Coordinates:
    def __init__(self, space: Space, axes: Array, is_log: Array) -> None:
        self.space, self.axes, self.is_log = space, axes, is_log
        self.simplices = space.cells[0].simplices
        self.tangent = np.eye(len(axes))  # the projection onto steps that keep each sum of weights
        for block in self.simplices:
            self.tangent[block, block] -= 1 / (block.stop - block.start)
        self._limits = space.limits
        self.moves = axes @ self.tangent
        self.units = np.linalg.norm(axes, axis=1)

    @cached_property
    def lowest(self) -> Array:
        """The highest of the cells' own lower bounds, so that any bound above it is a fit's."""
        return np.max([self.bounds(cell)[0] for cell in self.space.cells], axis=0)

    @staticmethod
    def positive(space: Space) -> Array:
        return np.all([cell.floor > 0 for cell in space.cells], axis=0)

    def of(self, theta: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, theta, 1).clip(1e-300)), theta)

    def theta(self, x: Array) -> Array:
        theta = np.where(self.is_log, np.exp(x.clip(max=_HIGHEST_LOG)), x)
        return theta.clip(*self._limits)  # exp(log(bound)) may pass it

    def bounds(self, cell: Cell) -> Array:
        """(2, P). A limit that is only approached, as an sd's 0 is, lies at infinity."""
        lower, upper = self.of(np.array([cell.floor, cell.ceiling]))
        lower[self.is_log & (cell.limits[0] == 0)] = -np.inf
        return np.array([lower, np.where(cell.is_weight, np.inf, upper)])

    def clip(self, x: Array, bounds: Array) -> Array:
        """`bounds` are (2, P), or (B, 2, P)."""
        x = x.clip(bounds[..., 0, :], bounds[..., 1, :])
        for block in self.simplices:
            x[..., block] /= x[..., block].sum(axis=-1, keepdims=True).clip(1e-300)
        return x

    def moved(self, x: Array, steps: Array, bounds: Array) -> Array:
        return self.clip(x + steps @ self.moves.T, bounds)

    def step(self, start: Array, stop: Array) -> Array:
        return np.linalg.solve(self.axes, (stop - start).T).T

    def resting(self, x: Array, bounds: Array) -> Array:
        """(…, 2, P): whether each parameter rests on its lower bound, and on its upper."""
        return abs(x[..., None, :] - bounds) <= _RESTING * self.units

    def room(self, x: Array, steps: Array, bounds: Array) -> Array:
        """The share, up to 1, of each step that can be taken both ways from one x."""
        reach, slack = abs(steps @ self.moves.T), abs(x - bounds).min(axis=0)
        return np.divide(
            slack, reach, np.ones_like(reach), where=reach > slack + _RESTING * self.units
        ).min(axis=1)

    def differenced(
        self, function: Callable[[Array], Array], x: Array, bounds: Array
    ) -> tuple[Array, Array]:
        """A function of θ, and its gradient by central differences that are one-sided at a
        bound."""
        nudges = np.maximum(_NUDGE, 1e-11 * abs(x) / self.units)[:, :, None] * self.axes.T
        ends = np.stack([x[:, None] - nudges, x[:, None] + nudges])
        ends = ends.clip(bounds[..., None, 0, :], bounds[..., None, 1, :])
        every = function(self.theta(np.vstack([x, ends.reshape(-1, x.shape[1])])))
        values = every[len(x) :].reshape(ends.shape[:3])
        along = np.einsum("bjp,jp->bj", ends[1] - ends[0], np.linalg.inv(self.axes))
        with np.errstate(all="ignore"):
            gradients = np.where(along > 0, (values[1] - values[0]) / along, 0)
        return every[: len(x)], gradients @ self.tangent
