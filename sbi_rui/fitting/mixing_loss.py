"""The loss of a mixture of counts, as a function of its mixing distribution.

Under `kl`, and under `density_power` with β ≤ 1, that function is convex. It depends on the mixture
only through its density at some *points*: the distinct rows, and for β > 0 the nodes of ∫p^(1+β).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import RowWise
from sbi_rui.models import Model, Sample
from sbi_rui.models.quadrature import rule
from sbi_rui.models.univariate.count_mixture import CountMixture

__all__ = ["GRID_STEP", "Mixing", "MixingLoss", "mixing_loss"]

GRID_STEP = 0.25  # between the places at which a better component is first looked for
_PANEL = 5  # steps of the grid in one panel of the integral
_FAR = 1e12  # times the greatest count: the mean of a component that stands for all far ones
_MOST_ENTRIES = 3e7  # places of the grid × points
_LEAST_DENSITY = 1e-120


class Mixing(NamedTuple):
    """The `weights` of components at some `places`, and their `densities` at the points, (m, n)."""

    weights: Array
    places: Array
    densities: Array

    @property
    def density(self) -> Array:
        return self.weights @ self.densities

    def kept(self, which: Array) -> "Mixing":
        return Mixing(*(field[which] for field in self))

    def joined(self, other: "Mixing") -> "Mixing":
        return Mixing(*map(np.concatenate, zip(self, other, strict=True)))


def mixing_loss(model: Model, divergence: object, sample: Sample) -> "MixingLoss | None":
    """None unless the loss is convex, and all the components have one range."""
    if not (isinstance(model, CountMixture) and model.mixed and isinstance(divergence, RowWise)):
        return None
    space = model.space_for(sample)
    limits = np.array(space.limits)[:, model.width :]
    if divergence.beta > 1 or len(space.cells) > 1 or not limits.size:
        return None
    if (limits != limits[:, :1]).any() or limits[0, 0] == limits[1, 0]:
        return None
    loss = MixingLoss(model, divergence.beta, sample)
    return loss if len(loss.grid) * len(loss.points) <= _MOST_ENTRIES else None


class MixingLoss:
    """Under `kl`, each row's density is in units of the most that any component gives it.

    Args:
        pooled_from: If given, a row of this count stands for all that are as large or larger.

    Attributes:
        grid: Places from one end of the model's range to the other.
    """

    def __init__(
        self, model: CountMixture, beta: float, sample: Sample, pooled_from: float = np.inf
    ) -> None:
        self.model, self.beta, self.sample, self._pooled_from = model, beta, sample, pooled_from
        self.counts, self._rows = sample.counts.astype(float), len(sample.rows)
        space = model.space_for(sample)
        low, high = np.sort(model.place_of(np.array(space.limits)[:, -1]))
        in_window = model.place_of(np.array([space.lower[-1], space.upper[-1]])).max()
        far = model.part_guess(np.array(_FAR * (sample.rows[-1] + 1)), np.array(0))
        near = np.linspace(low, in_window, int(np.ceil((in_window - low) / GRID_STEP)) + 2)
        self.grid = np.unique(np.r_[near, min(high, model.place_of(*far.values()))])
        self._weights: Array
        nodes, self._weights = self._quadrature(near) if beta else (np.empty(0), np.empty(0))
        self.points = np.r_[sample.rows, nodes]

    def _quadrature(self, places: Array) -> tuple[Array, Array]:
        outer = self.model.part_landmarks(*self.parameters(places[[-1]])).flatten()
        means = self.model.part_mean(*self.parameters(places[::_PANEL])).flatten()
        edges = torch.cat([means.new_tensor([self.model.start]), means, outer[outer > means[-1]]])
        nodes, weights = (part[0].numpy() for part in rule(edges.ceil().unique()[None], True))
        return nodes[weights > 0], weights[weights > 0]

    def parameters(self, places: Array) -> list[torch.Tensor]:
        return [torch.from_numpy(self.model.parameter_at(places))[None, :, None]]

    def _logs(self, places: Array) -> Array:
        parameters, points = self.parameters(places), torch.from_numpy(self.points)
        logs = self.model.part_logs(points, parameters)[0]
        if self.points[self._rows - 1] >= self._pooled_from:
            before = points.new_tensor([[[self._pooled_from - 1]]])
            logs[:, self._rows - 1] = self.model.part_log_tails(before, *parameters)[1].flatten()
        return logs.numpy()

    @cached_property
    def _grid_logs(self) -> Array:
        return self._logs(self.grid)

    @cached_property
    def _log_units(self) -> Array:
        return np.zeros(1) if self.beta else self._grid_logs.max(axis=0)

    def _weightless(self, places: Array, logs: Array) -> Mixing:
        logs = (logs - self._log_units).clip(np.log(_LEAST_DENSITY))
        return Mixing(np.zeros(len(places)), places, np.exp(logs))

    def at(self, places: Array) -> Mixing:
        """Components that have no weight yet."""
        return self._weightless(places, self._logs(places))

    @cached_property
    def on_the_grid(self) -> Mixing:
        return self._weightless(self.grid, self._grid_logs)

    def by_row(self, density: Array) -> Array:
        """Each row's loss, along the last axis."""
        at_rows, beta = density[..., : self._rows], self.beta
        if not beta:
            return -np.log(at_rows)
        integral = density[..., self._rows :] ** (1 + beta) @ self._weights
        return integral[..., None] - (1 + 1 / beta) * at_rows**beta

    def total(self, density: Array) -> Array:
        return self.by_row(density) @ self.counts

    def derivatives(self, density: Array) -> tuple[Array, Array]:
        """Of the total, in the density at each point: the first, and the second."""
        beta, (at_rows, at_nodes) = self.beta, np.split(density, [self._rows])
        of_rows = self.counts * at_rows ** (beta - 1)
        of_nodes = self.sample.size * self._weights * at_nodes**beta
        second = np.r_[(1 - beta) * of_rows / at_rows, beta * of_nodes / at_nodes]
        return (1 + beta) * np.r_[-of_rows, of_nodes], (1 + beta) * second

    def unit(self, density: Array) -> float:
        """What puts the loss on about the scale of a log likelihood."""
        integral = density[self._rows :] ** (1 + self.beta) @ self._weights
        return float((1 + self.beta) * integral) if self.beta else 1.0

    def dispersion(self, density: Array, change: Array) -> float:
        """φ: the model's variance of the loss's slope along a change in the density, over its
        curvature."""
        if not (beta := self.beta):
            return 1.0
        density, change = density[self._rows :], change[self._rows :]
        scores, masses = change * density ** (beta - 1), self._weights * density
        variance = masses @ scores**2 - (masses @ scores) ** 2
        return float((1 + beta) * variance / (self._weights @ (scores * change)))
