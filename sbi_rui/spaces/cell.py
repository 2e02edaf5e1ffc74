"""A convex piece of a space: a product of intervals and simplices."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["ABOVE_ZERO", "Cell", "Window"]

ABOVE_ZERO = 1e-300  # the floor of a parameter that must be positive
SUM_TOLERANCE = 1e-6  # weights that passed through float32 still sum to 1
_CHUNK = 8192

# A window widens in steps. Larger ones take fewer searches, but leave each a worse start.
_OUTWARD = 30.0  # widths added on a side that has no limit
_INWARD = 1e-2  # the share that is left of the way to a finite limit, such as an sd's 0
# The cutoff is how far a set must reach for it to count as unbounded. Farther costs steps and
# digits. Nearer would call more of the finite ends infinite, which is safe but says less.
_CUTOFF_OUTWARD = 1e4
_CUTOFF_INWARD = 1e-5


class Window(NamedTuple):
    """A range to search, `lower` to `upper`, within the model's range, `floor` to `ceiling`."""

    lower: float
    upper: float
    floor: float = -math.inf
    ceiling: float = math.inf


@dataclass(frozen=True, eq=False)
class Cell:
    """One `Window` a coordinate, as arrays. Each slice of `simplices` holds weights with sum 1."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    simplices: tuple[slice, ...] = ()

    @cached_property
    def is_weight(self) -> Array:
        mask = np.zeros(len(self.lower), dtype=bool)
        for block in self.simplices:
            mask[block] = True
        return mask

    @cached_property
    def _ranges(self) -> Array:
        return np.flatnonzero(~self.is_weight & (self.upper > self.lower))

    @cached_property
    def dim(self) -> int:
        return len(self._ranges) + int(self.is_weight.sum()) - len(self.simplices)

    @property
    def log_volume(self) -> float:
        boxes = np.log((self.upper - self.lower)[self._ranges]).sum()
        return float(boxes - sum(math.lgamma(b.stop - b.start) for b in self.simplices))

    def from_unit(self, unit: Array) -> Array:
        """Uniform points of the cube, (B, dim), to uniform points of the cell, (B, P)."""
        theta = np.empty((len(unit), len(self.lower)))
        theta[:] = self.lower
        at = len(self._ranges)
        low, high = self.lower[self._ranges], self.upper[self._ranges]
        theta[:, self._ranges] = np.minimum(low + unit[:, :at] * (high - low), high)
        for block in self.simplices:  # break a stick: what is left shrinks by Beta(k, 1) factors
            breaks = block.stop - block.start - 1
            left = np.cumprod(unit[:, at : at + breaks] ** (1 / np.arange(breaks, 0, -1)), axis=1)
            theta[:, block] = -np.diff(left, axis=1, prepend=1.0, append=0.0) + 0.0
            at += breaks
        return theta

    def to_unit(self, theta: Array) -> Array:
        low, high = self.lower[self._ranges], self.upper[self._ranges]
        columns = [(theta[:, self._ranges] - low) / (high - low)]
        for block in self.simplices:
            left = np.cumsum(theta[:, block][:, ::-1], axis=1)[:, ::-1]
            kept = left[:, 1:] / np.maximum(left[:, :-1], 1e-300)
            columns.append(kept ** np.arange(kept.shape[1], 0, -1))
        return np.hstack(columns).clip(0, 1)

    def holds(self, theta: Array, *, beyond_window: bool = False) -> Array:
        low, high = (self.floor, self.ceiling) if beyond_window else (self.lower, self.upper)
        held = np.empty(len(theta), dtype=bool)
        for at in range(0, len(theta), _CHUNK):
            columns = theta[at : at + _CHUNK].T.copy()  # NumPy is slow along a short axis
            inside = ((columns >= low[:, None]) & (columns <= high[:, None])).all(axis=0)
            for block in self.simplices:
                inside &= abs(columns[block].sum(axis=0) - 1) <= SUM_TOLERANCE
            held[at : at + _CHUNK] = inside
        return held

    def clip(self, theta: Array) -> Array:
        """The given points, moved into the cell."""
        theta = theta.clip(self.lower, self.upper)
        for block in self.simplices:
            weights = theta[:, block] + 1e-300
            theta[:, block] = weights / weights.sum(axis=1, keepdims=True)
        return theta

    @property
    def limits(self) -> tuple[Array, Array]:
        """The ends of the model's range, which a parameter may approach without attaining."""
        return np.where(self.floor == ABOVE_ZERO, 0.0, self.floor), self.ceiling

    @property
    def open_sides(self) -> Array:
        """(2, P): whether the model goes on below the window, and above it."""
        least, greatest = self.limits
        return np.array([least < self.lower, greatest > self.upper])

    def into_model(self, theta: Array) -> Array:
        """θ clipped to the model's range. What passes a limit that is not attained, such as an sd's
        0, goes to the cutoff."""
        theta = np.where(theta <= self.floor, self.cutoff.lower, theta)
        return replace(self, lower=self.floor, upper=self.ceiling).clip(theta)

    @cached_property
    def cutoff(self) -> "Cell":
        """A window so wide that a set which leaves it is taken to reach the model's limit."""
        return self._grown(self.open_sides, _CUTOFF_OUTWARD, _CUTOFF_INWARD)

    def widened(self, sides: Array) -> "Cell":
        """One step wider on the `sides`, (2, P). A range of many decades gains a fifth more."""
        decades = np.divide(self.lower, self.upper, np.ones(len(self.lower)), where=self.lower > 0)
        return self._grown(sides, _OUTWARD, np.minimum(_INWARD, decades**0.2))

    def _grown(self, sides: Array, outward: float, inward: float | Array) -> "Cell":
        ends, limits = np.array([self.lower, self.upper]), np.array([self.floor, self.ceiling])
        finite = np.isfinite(limits)
        limits = np.where(finite, limits, 0)
        away = ends + np.array([[-outward], [outward]]) * (self.upper - self.lower)
        lower, upper = np.where(
            sides, np.where(finite, limits + inward * (ends - limits), away), ends
        )
        return replace(self, lower=lower, upper=upper)

    def including(self, theta: Array) -> "Cell":
        """Widened to hold those of θ, (B, P), that the model allows, with room around them."""
        allowed = theta[self.holds(theta, beyond_window=True)]
        low, high = np.vstack([allowed, self.lower]).min(0), np.vstack([allowed, self.upper]).max(0)
        room = np.maximum((self.upper - self.lower) / 2, [self.lower - low, high - self.upper])
        below = np.maximum(low - room[0], (low + self.floor) / 2)
        above = np.minimum(high + room[1], self.ceiling)
        return replace(
            self,
            lower=np.where(low < self.lower, below, self.lower),
            upper=np.where(high > self.upper, above, self.upper),
        )
