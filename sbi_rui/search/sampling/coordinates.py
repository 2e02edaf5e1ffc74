"""Coordinates for chains, in which a uniform density has no faces to hit."""

import numpy as np
import torch
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.search.sampling.steps import squares
from sbi_rui.search.symmetry import TOLD_APART, nearest_to, permuted
from sbi_rui.spaces import Cell

__all__ = ["Exchangeable", "Probits", "to_cube", "to_normal"]

_FARTHEST = 4.0  # a start on a face is moved inside, to this many sds


def to_normal(unit: Array) -> Array:
    return special.ndtri(unit.clip(1e-15, 1 - 1e-15))


def to_cube(z: Array) -> Array:
    return torch.from_numpy(z).mul(-(0.5**0.5)).erfc_().mul_(0.5).numpy()


class Probits:
    """They decode to points of the unit cube, which are uniform when they are standard normal."""

    def decode(self, z: Array) -> Array:
        return to_cube(z)

    def log_prior(self, z: Array) -> Array:
        """Up to a constant."""
        return -squares(z) / 2


class Exchangeable:
    """They decode to θ of one cell, and keep a mixture's components exchangeable.

    There is one for each column of θ, and they are independent under a uniform θ. A range is a
    probit. Weights are exponentials over their sum, in logarithms, which treats them all alike as a
    broken stick would not. `exchangeable`, (K, m), has the columns of each component.
    """

    def __init__(self, cell: Cell, exchangeable: Array | None) -> None:
        self._cell, self._weights = cell, np.flatnonzero(cell.is_weight)
        self.is_weight, self.exchangeable = cell.is_weight, exchangeable
        self._ranges = 1.0 * ~cell.is_weight
        self.is_pooled = exchangeable is not None and len(exchangeable) > TOLD_APART

    def decode(self, y: Array) -> Array:
        cell = self._cell
        theta = np.minimum(cell.lower + to_cube(y) * (cell.upper - cell.lower), cell.upper)
        for block in cell.simplices:
            theta[:, block] = special.softmax(y[:, block], axis=1)
        return theta

    def encode(self, theta: Array, rng: np.random.Generator) -> Array:
        cell = self._cell
        unit = (theta - cell.lower) / np.maximum(cell.upper - cell.lower, 1e-300)
        y = to_normal(np.where(cell.upper > cell.lower, unit, rng.random(theta.shape)))
        y = np.where((unit <= 1e-12) | (unit >= 1 - 1e-12), y.clip(-_FARTHEST, _FARTHEST), y)
        y[:, self._weights] = np.log(theta[:, self._weights].clip(1e-9))
        return self.rescaled(y, rng)

    def log_prior(self, y: Array) -> Array:
        """The density of y under a uniform θ."""
        logs = y[:, self._weights]
        normal = -(y**2 @ self._ranges + self._ranges.sum() * np.log(2 * np.pi)) / 2
        return normal + (logs - np.exp(logs.clip(max=100))).sum(axis=1)

    def drawn(self, columns: Array, rng: np.random.Generator) -> Array:
        """Values for these coordinates, from that density."""
        logs = np.log(rng.standard_exponential(columns.shape) + 1e-300)
        return np.where(self.is_weight[columns], logs, rng.standard_normal(columns.shape))

    def rescaled(self, y: Array, rng: np.random.Generator) -> Array:
        """The sum of the exponentials does not touch θ, and is drawn anew."""
        for block in self._cell.simplices:
            total = rng.standard_gamma(block.stop - block.start, (len(y), 1))
            y[:, block] += np.log(total / np.exp(y[:, block]).sum(axis=1, keepdims=True))
        return y

    def shuffled(self, y: Array, rng: np.random.Generator) -> Array:
        """Under random labels."""
        if (columns := self.exchangeable) is None:
            return y
        return permuted(y, columns, rng.random((len(y), len(columns))).argsort(axis=1))

    def nearest_to(self, y: Array, centre: Array, sd: Array) -> Array:
        """Each under the labels that suit that normal, if labels are kept."""
        if self.exchangeable is None or self.is_pooled:
            return y
        return nearest_to(y, self.exchangeable, centre, sd)

    def invariants(self, y: Array) -> Array:
        """Numbers that describe θ, and do not change under the labels that chains swap."""
        y = y.copy()
        for block in self._cell.simplices:
            y[:, block] = special.log_softmax(y[:, block], axis=1)
        if self.is_pooled:
            y[:, self.exchangeable] = np.sort(y[:, self.exchangeable], axis=1)
        return y
