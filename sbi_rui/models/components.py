"""Where a mixture's exchangeable components sit in θ, and the moves that this allows."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import mostly_first
from sbi_rui.models.sample import Sample

__all__ = ["Components", "ExponentialFamily", "Nested", "candidate_locations"]

_IDLE = 0.15  # the share of moved components that get no weight, and so may lie anywhere
_APART = 1e-6  # the two halves of a split component differ by this share, to sort either way
_LARGEST_CROWD = 7  # neighbouring rows whose middle is tried
_LIGHT_WEIGHT_IN_ROWS = 0.5, 30.0  # the others get the weight of between so many rows


@dataclass(frozen=True, eq=False)
class Components:
    """Columns of θ: the K `weights`, and each component's m `parameters`, (K, m).

    `weights` is empty if θ does not hold the weights themselves.
    """

    weights: Array
    parameters: Array
    ordered_by: str = "mean"  # what the `sorted_` quantities number them by, in words

    @property
    def columns(self) -> Array:
        """(K, ·): each component's weight, if it has one, and its own parameters."""
        return np.column_stack([self.weights.reshape(len(self.parameters), -1), self.parameters])

    def with_one_split(self, near: Array, count: int, rng: np.random.Generator) -> Array:
        """θ from `near` in which a component joins another, and then takes a share of a third."""
        theta = near[rng.integers(len(near), size=count)]
        batch, size = np.arange(count), len(self.parameters)
        weights = theta[:, self.weights]
        moved = np.where(
            rng.random(count) < 0.6, weights.argmin(axis=1), rng.integers(size, size=count)
        )
        heir, parent = (moved + rng.integers(1, size, size=(2, count))) % size
        joint = weights[batch, moved] + weights[batch, heir] + 1e-300
        of_heir, of_moved, of_parent = (
            (batch[:, None], self.parameters[k]) for k in (heir, moved, parent)
        )
        theta[of_heir] += (weights[batch, moved] / joint)[:, None] * (
            theta[of_moved] - theta[of_heir]
        )
        weights[batch, heir] = joint
        weights[batch, moved] = weights[batch, parent] * rng.uniform(-0.2, 1.2, count).clip(0, 1)
        weights[batch, parent] -= weights[batch, moved]
        theta[:, self.weights] = weights
        theta[of_moved] = theta[of_parent] * (
            1 + _APART * rng.standard_normal(self.parameters[moved].shape)
        )
        return theta

    def with_one_moved(
        self, near: Array, places: Array, rows: int, rng: np.random.Generator
    ) -> Array:
        """A θ from `near` for each of the `places`, with a component moved there and made light.

        The component is the lightest, or any. Another inherits its weight, and in half of the
        cases meets it halfway.
        """
        count, size = len(places), len(self.parameters)
        theta = near[rng.integers(len(near), size=count)]
        batch = np.arange(count)
        moved = rng.integers(size, size=count)
        if len(self.weights):
            weights = theta[:, self.weights]
            moved = np.where(rng.random(count) < 0.6, weights.argmin(axis=1), moved)
            heir = (moved + rng.integers(1, size, size=count)) % size
            joint = weights[batch, moved] + weights[batch, heir] + 1e-300
            pull = (weights[batch, moved] / joint * (rng.random(count) < 0.5))[:, None]
            of_heir, of_moved = ((batch[:, None], self.parameters[k]) for k in (heir, moved))
            theta[of_heir] += pull * (theta[of_moved] - theta[of_heir])
            light = _light_weights(weights[batch, moved], rows, rng)
            weights[batch, heir], weights[batch, moved] = joint, 0
            weights *= 1 - light[:, None]
            weights[batch, moved] = light
            theta[:, self.weights] = weights
        theta[batch[:, None], self.parameters[moved]] = places
        return theta


class ExponentialFamily(Protocol):
    """Components whose log densities are linear in some features of a row."""

    def features(self, x: Tensor) -> Tensor:
        """(F, n)."""

    def natural(self, theta: Tensor) -> Tensor:
        """(B, K, F): their coefficients, with the log of each component's weight."""

    def log_density_of(self, natural: Tensor, x: Tensor) -> Tensor: ...


@runtime_checkable
class Nested(Protocol):
    """A mixture that knows itself with fewer components."""

    def smaller_mixtures(self) -> list[Any]:
        """With 1, 2, … components, up to one fewer than its own."""


def _light_weights(before: Array, rows: int, rng: np.random.Generator) -> Array:
    """A component that was light already often keeps about its weight, which may be well chosen."""
    count = len(before)
    least, most = _LIGHT_WEIGHT_IN_ROWS
    fresh = least * (most / least) ** rng.random(count) / rows * (rng.random(count) > _IDLE)
    keeps = (before > 0) & (before * rows < most) & (rng.random(count) < 0.5)
    return np.where(keeps, before * np.exp(0.15 * rng.standard_normal(count)), fresh).clip(max=0.5)


def candidate_locations(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """Places where a narrow component may gain: any row, a remote one, or a crowd of them."""
    rows = sample.rows
    ranks = mostly_first(len(rows), count, rng)
    remote = rows[np.argsort(-sample.remoteness().max(axis=1))[ranks]]
    crowded = rows[np.argsort(-sample.counts)[ranks]]
    for size in range(2, min(_LARGEST_CROWD, len(rows)) + 1) if rows.ndim == 1 else ():
        of_this_size = np.flatnonzero(np.arange(count) % _LARGEST_CROWD == size - 1)
        spans = rows[size - 1 :] - rows[: 1 - size]
        lowest = spans.argsort()[ranks[of_this_size] % len(spans)]
        crowded[of_this_size] = rows[lowest[:, None] + np.arange(size)].mean(axis=1)
    anywhere = rows[rng.integers(len(rows), size=count)]
    return np.array([anywhere, remote, crowded])[rng.integers(3, size=count), np.arange(count)]
