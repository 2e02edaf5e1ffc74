"""A convex piece of a space: a product of intervals and simplices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbi_rui.arrays import Array

__all__ = ["Cell", "Window"]

SUM_TOLERANCE = 1e-6  # weights that passed through float32 still sum to 1
_CHUNK = 8192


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

    def at_window_edge(self, theta: Array, sliver: float = 1e-8) -> Array:
        """Which entries of θ, (B, P), touch a bound of the search that is no bound of the model.

        A window that stops short of the model's floor by a `sliver` of its width counts as whole.
        """
        width = self.upper - self.lower
        low = (theta <= self.lower + 1e-6 * width) & (self.floor < self.lower - sliver * width)
        return low | ((theta >= self.upper - 1e-6 * width) & (self.ceiling > self.upper))
