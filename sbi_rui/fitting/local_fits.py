"""From a model, a divergence and a sample to their row loss and its local minima."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences.base import RowWise
from sbi_rui.divergences.loss import suited
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.descents import subsample_of
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.minima import Minimum, local_minima
from sbi_rui.fitting.pilot import fit_cells, window_for
from sbi_rui.models import Model, Sample
from sbi_rui.protocol import rotated

__all__ = ["LocalFits"]

_MOVED_FITS = 5  # the best that the model's moves lead to. The poorest are plateaus, and no minima.


class LocalFits:
    """Each part is worked out when it is first asked for.

    Attributes:
        near: A good θ, which sets the loss's unit and axes. By default it is the first fit.
        space: The window, widened to hold that under every labelling.
    """

    def __init__(
        self,
        model: Model,
        divergence: RowWise,
        sample: Sample,
        seed: int,
        near: Array | None = None,
    ) -> None:
        self.model, self.divergence, self.sample = model, suited(divergence, model), sample
        self.problem, self.seed, self.effort = problem_for(model, sample), seed, 1.0
        self._window = window_for(model, divergence, sample)
        self.near = self.first_fits[0] if near is None else near
        near = self.near[None]
        relabelled = (
            near[:0] if model.components is None else rotated(near, model.components.columns)
        )
        self.space = self._window.including(np.vstack([near, relabelled]))

    def with_effort(self, effort: float) -> Self:
        """The same, with so much more or less search."""
        if effort == self.effort or self.loss.has_one_minimum:
            return self
        other = copy.copy(self)
        other.effort = effort
        vars(other).pop("minima", None)
        return other

    @cached_property
    def first_fits(self) -> Array:
        """The best θ in each cell, after only as much search as a pilot gets."""
        model, window = self.model, self._window
        is_closed = model.has_one_minimum and not self.divergence.beta and len(window.cells) == 1
        with one_thread():
            closed = self.problem.maximum_likelihood() if is_closed else None
        if closed is not None and window.holds(closed[None])[0]:
            return closed[None]
        return fit_cells(model, self.divergence, [self.sample], [self.seed])[0]

    @cached_property
    def loss(self) -> RowLoss:
        with one_thread():
            return self.problem.loss(self.divergence, self.space, self.near)

    @cached_property
    def minima(self) -> list[Minimum]:
        """The best first."""
        with one_thread():
            minima = (
                self._of_a_convex_loss() if self.loss.has_one_minimum else self._from_many_starts()
            )
        if not minima:
            raise InputError(
                "No θ that was tried gives every row a positive density. Widen the bounds, or use "
                "'density_power'."
            )
        return self.problem.in_order(minima, self.loss)

    def _of_a_convex_loss(self) -> list[Minimum]:
        """A fit that has run off is first pulled back, to where it has a gradient."""
        starts = np.array([self.model.as_pilot(self.sample, fit) for fit in self.first_fits])
        return local_minima(self.loss, starts[:0], starts, self.problem.floored, None, self.sample)

    def _from_many_starts(self) -> list[Minimum]:
        model, known, space = self.model, self.first_fits, self.problem.floored
        rng = generator(self.seed, "local fits")
        subsample = subsample_of(self.sample, rng)
        rough = self.loss.on(subsample)
        starts = self.problem.many_starts(rough, self.effort, rng)
        if len(moved := model.moves(subsample, known, self.effort, rng)):
            moved_fits = local_minima(rough, known, moved, space, model.components, subsample)
            starts = np.vstack([starts, *(minimum.theta for minimum in moved_fits[:_MOVED_FITS])])
        return local_minima(self.loss, known, starts, space, model.components, subsample)
