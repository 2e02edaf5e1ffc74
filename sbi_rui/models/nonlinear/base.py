"""What all models share whose rows' losses are any function of θ.

Inside, a row is the columns that the function reads, followed by the response.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.design.columns import as_new_rows
from sbi_rui.models.moments import Moments
from sbi_rui.models.nonlinear.criterion import Criterion
from sbi_rui.models.nonlinear.differences import RowFunction, within
from sbi_rui.models.nonlinear.moves import mutated
from sbi_rui.models.nonlinear.parameters import Parameters
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Cell, Space

__all__ = ["SUBSAMPLE", "UNDEFINED", "NonlinearModel"]

UNDEFINED = 1e100  # ∫p^(1+β) where there is no p. It rejects θ, and leaves no ∞ − ∞.
_NUMBERS = 2**15  # of θ × rows in a call. A user's function makes many tensors of that size.
SUBSAMPLE = 1000  # rows on which the starts compete


class NonlinearModel(ConditionalModel):
    """A θ at which the function is undefined for any row is no part of the model."""

    is_squared = False  # whether a fit minimises the sum of the squares of its `terms`
    parameters: Parameters

    @abstractmethod
    def log_density_or_nan(self, theta: Tensor, x: Tensor) -> Tensor:
        """(B, n), with NaN where the function is undefined."""

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        raise NotImplementedError

    def moments_by_row(self, theta: Array, x: Tensor, power: float, steps: Array) -> Moments | None:
        """Along each of the short `steps`, (P, P) in rows. Each field starts with (B, n)."""
        return None

    def terms(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_or_nan(theta, x).neg_()

    def searched(self, cell: Cell) -> Cell:
        """The cell, with any parameter pinned that `completed` finds in closed form."""
        return cell

    def completed(self, theta: Array, sample: Sample) -> Array:
        return theta

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return self.parameters.start[None]

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_or_nan(theta, x).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)

    def on_rows(self, function: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> RowFunction:
        """For NumPy, in chunks. Weights are divided by their sum, so that each can move alone."""
        blocks = self.parameters.space.cells[0].simplices

        def of_chunk(theta: Array) -> Array:
            normalised = torch.tensor(theta)
            for block in blocks:
                normalised[:, block] /= normalised[:, block].sum(dim=1, keepdim=True)
            with torch.no_grad():
                return function(normalised, x).numpy()

        return partial(in_chunks, of_chunk, size=max(1, _NUMBERS // len(x)))

    def bounded(self, function: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> RowFunction:
        return within(self.on_rows(function, x), *self.bounds)

    @property
    def bounds(self) -> Array:
        """(2, P). A weight has no upper one, so that each can move alone."""
        space = self.parameters.space
        return np.where(space.cells[0].is_weight, np.array([[0], [np.inf]]), space.limits)

    def loss_unit(self, theta: Array, sample: Sample) -> float:
        """Near θ, minus the log density over this is on the scale of a log likelihood."""
        return 1.0

    def criterion(self, sample: Sample, cell: Cell) -> Criterion:
        cell = self.searched(cell)
        terms = self.on_rows(self.terms, torch.from_numpy(sample.rows))
        terms = within(terms, cell.floor, np.where(cell.is_weight, np.inf, cell.ceiling))
        return Criterion(
            terms, self.is_squared, sample.counts.astype(float), cell, self.parameters.sizes
        )

    def require_a_minimum(self, criterion: Criterion, start: Array, fits: Array) -> None:
        """A density has one, or else a spike that is dealt with where it arises."""

    def trimmed(self, sample: Sample) -> Sample:
        return sample

    def why_not_smooth(self, theta: Tensor) -> None:
        """Where it is not, it has no local test."""

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return {} if self.columns is None else self.parameters.given_bounds

    def space_for(self, sample: Sample | None) -> Space:
        if sample is None or self.columns is None:
            raise InputError("This model's window comes from the data: use the test's space.")
        return self.parameters.space

    def floors_below(self, fit: Array, sample: Sample) -> dict[str, float]:
        """Its `scale_floors`, given the best fit."""
        return {}

    def window_around(self, fits: Array, reach: Array) -> Space:
        """The space to search, from the good `fits`, the best first."""
        lower, upper = self.window_ends(fits, reach)
        if self.components is not None:
            roles = self.components.parameters
            lower[roles] = lower[roles].min(axis=0)
            upper[roles] = upper[roles].max(axis=0)
        return self.parameters.window(lower, upper)

    def window_ends(self, fits: Array, reach: Array) -> tuple[Array, Array]:
        return fits.min(axis=0) - reach, fits.max(axis=0) + reach

    def covariate_table(self, data: Any) -> Any:
        if not self.has_density:
            raise InputError("A loss has no response to predict. Use an expression in the table.")
        return as_new_rows(data[0] if isinstance(data, tuple) else data)

    def keeps_column(self, name: str) -> bool:
        return True

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        cell = self.parameters.space.cells[0]
        criterion = replace(self.criterion(sample, cell), cell=cell)
        return mutated(criterion, near, sample.thinned(SUBSAMPLE, rng).rows[:, :-1], count, rng)

    def is_defined(self, theta: Tensor, x: Tensor) -> Tensor:
        return ~self.log_density_or_nan(theta, x).isnan()
