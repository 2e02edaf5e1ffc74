"""All that a profile or a sharp test needs of a model: each row's loss, its derivatives along the
axes, and their moments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.fitting.correlation import Correlation, DesignEffect
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.models import Sample
from sbi_rui.models.nonlinear.roughness import Roughness

__all__ = ["DIFFERENCE", "ByRow", "Derivatives", "DesignEffects", "RowLoss", "tiles"]

DesignEffects = Callable[[Array, Array], DesignEffect]  # from a step, and each row's slope along it

DIFFERENCE = 1e-6  # the step of a forward difference of exact gradients, which gives a Hessian
_TILE = 2**16  # numbers that are worked on at once: about a core's cache
_HESSIAN_ENTRIES = 2**22  # of the rows' own Hessians, that are held at once


class Derivatives(ABC):
    """Each row's gradient, (n, P), and Hessian H_i, at one point."""

    gradients: Array

    @abstractmethod
    def hessians(self, rows: Array | slice) -> Array:
        """(rows, P, P)."""

    def chunks(self, count: int) -> list[slice]:
        size = max(1, _HESSIAN_ENTRIES // self.gradients.shape[1] ** 2)
        return [slice(at, at + size) for at in range(0, count, size)]

    def squares(self, steps: Array, weights: Array) -> Array | None:
        """Σ w_i (SᵀH_iS)² for the steps S, (P, d), if that is cheaper than the Hessians."""
        return None

    def traces(self, matrix: Array) -> Array:
        """tr(matrix H_i), (n,)."""
        chunks = self.chunks(len(self.gradients))
        return np.concatenate([np.tensordot(self.hessians(rows), matrix, 2) for rows in chunks])


class ByRow(Derivatives):
    """From a function that gives some rows' Hessians. If they are few, all are kept."""

    def __init__(self, gradients: Array, hessians: Callable[[Array | slice], Array]) -> None:
        self.gradients, self._hessians = gradients, hessians
        self._all: Array | None = None

    def hessians(self, rows: Array | slice) -> Array:
        if self._all is None and len(self.chunks(len(self.gradients))) == 1:
            self._all = self._hessians(slice(None))
        return self._hessians(rows) if self._all is None else self._all[rows]


class RowLoss(ABC):
    """A loss on a `sample`, in units like those of a log likelihood. Points x are (B, P).

    Attributes:
        has_one_minimum: Whether the model vouches for that, in each piece of its space.
        may_jump: Whether the loss is a user's, which need not be continuous.
        may_collapse: Whether a scale can shrink onto a few rows, while it fits the rest badly.
        has_model: Whether it comes from a density.
        has_local_test: Whether the sharp tests may use its gradients.
        unit: What the divergence's own losses were divided by.
        roughness: As far as that is known of it at the best fit.
        interior: If a parameter may run off to where the loss is level, a θ at which none has.
        plausible: Any x that are known to lie all over the set.
    """

    has_one_minimum = False
    may_jump = False
    has_model = may_collapse = has_local_test = True
    divergence: RowWise
    unit: float
    roughness = Roughness.SMOOTH
    interior: Array | None = None
    plausible: Array | None = None

    def __init__(self, sample: Sample, coordinates: Coordinates) -> None:
        self.sample, self.coordinates = sample, coordinates
        self.counts = sample.counts.astype(float)
        groups = sample.groups
        self.unit_counts = self.counts if groups is None else np.ones(len(groups))

    @abstractmethod
    def on(self, sample: Sample) -> Self:
        """The same loss, in the same coordinates, on other rows."""

    @abstractmethod
    def values(self, x: Array) -> Array:
        """(B, n)."""

    @abstractmethod
    def totals(self, x: Array) -> tuple[Array, Array]:
        """The sum over the rows, (B,), and its gradient, (B, P)."""

    @abstractmethod
    def hessians(self, x: Array) -> Array:
        """Of that sum, (B, P, P)."""

    @abstractmethod
    def derivatives(self, x: Array) -> Derivatives:
        """At one point, (P,)."""

    @abstractmethod
    def dispersion(self, x: Array, steps: Array) -> Array:
        """φ, (B,): the model's own variance of the loss's gradient along each step, over its
        curvature there. It is 0 for a loss that has no model behind it."""

    @abstractmethod
    def moments(self, parts: list[Part]) -> GradientMoments:
        """The gradients' sums over these parts of the sample, for any θ."""

    def certainty(self, x: Array, fit: Array, is_of_a_tie: bool = False) -> Array:
        """(B,): the share of z against each x, beside a `fit`, that the loss's own error leaves.

        The z of a tie with that fit is read as twice a normal, which may overstate that error.
        """
        return np.ones(len(x))

    def blur(self, x: Array) -> float:
        """The summed squares by which that error is expected to move the rows' losses at one x."""
        return 0.0

    @property
    def jumps(self) -> Array:
        """By parameter: whether the loss jumps in it, near the best fit."""
        return np.zeros(len(self.coordinates.axes), bool)

    def design_effects(self, x: Array) -> DesignEffects:
        """At one point, for rows in groups. Rows with no covariates all have one influence."""
        alike = np.ones((len(self.counts), 1))
        return lambda step, pulls: Correlation(self.sample, pulls, alike).effect_on(alike[:, 0])

    def by_unit(self, values: Array) -> Array:
        """Values by row, along the first axis, as those of the independent rows or groups."""
        groups = self.sample.groups
        return values if groups is None else groups.matrix @ values


def tiles(points: int, rows: int, numbers: int = 1) -> Iterator[tuple[slice, slice]]:
    """Blocks of points by rows, where each pair holds so many numbers."""
    width = min(rows, max(_TILE // (numbers * min(points, 8)), 256))
    height = max(1, _TILE // (numbers * width))
    for top in range(0, points, height):
        for left in range(0, rows, width):
            yield slice(top, top + height), slice(left, left + width)
