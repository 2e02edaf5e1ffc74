"""From a model, a divergence and a sample to their row loss and its local minima."""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences.base import RowWise
from sbi_rui.divergences.loss import suited
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.certified import Certified, certified, is_large
from sbi_rui.fitting.descents import subsample_of
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.minima import Minimum, Search
from sbi_rui.fitting.pilot import fit_cells, window_for
from sbi_rui.fitting.places import Places
from sbi_rui.fitting.regrouping import Regrouping
from sbi_rui.models import Model, Sample
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.protocol import rotated

__all__ = ["Landscape", "LocalFits"]

_MOVED_FITS = 5  # the best that the model's moves lead to. The poorest are plateaus, and no minima.


class Landscape(NamedTuple):
    """What a search has learned of a loss.

    Attributes:
        minima: The local fits, the best first.
        search: What found them, and can find more.
        regrouping: If the model can lose a part, the fits without it.
        places: If the loss jumps, the fits at each place.
    """

    minima: list[Minimum]
    search: Search
    regrouping: Regrouping | None = None
    places: Places | None = None


class LocalFits:
    """Each part is worked out when it is first asked for. No user's seed reaches the search, so
    its result depends on the rows alone. A study may vary its random `stream`.

    Attributes:
        near: A good θ, which sets the loss's unit and axes. By default it is the first fit.
        space: The window, widened to hold that under every labelling.
    """

    def __init__(
        self,
        model: Model,
        divergence: RowWise,
        sample: Sample,
        near: Array | None = None,
        stream: int = 0,
    ) -> None:
        self.model, self.divergence, self.sample = model, suited(divergence, model), sample
        if is_large(model) and self.certified:
            self.model = model = self.certified.model
        self.problem, self._stream, self.effort = problem_for(model, sample), stream, 1.0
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
        vars(other).pop("landscape", None)
        return other

    @cached_property
    def certified(self) -> Certified | None:
        """The best of all mixtures, if the model holds it."""
        return certified(self.model, self.divergence, self.sample)

    @cached_property
    def first_fits(self) -> Array:
        """The best θ in each cell, after only as much search as a pilot gets."""
        if is_large(self.model) and self.certified:
            return self.certified.pilot
        model, window = self.model, self._window
        is_closed = model.has_one_minimum and not self.divergence.beta and len(window.cells) == 1
        with one_thread():
            closed = self.problem.maximum_likelihood() if is_closed else None
        if closed is not None and window.holds(closed[None])[0]:
            return closed[None]
        return fit_cells(model, self.divergence, [self.sample], [self._stream])[0]

    @cached_property
    def loss(self) -> RowLoss:
        with one_thread():
            return self.problem.loss(self.divergence, self.space, self.near)

    @property
    def minima(self) -> list[Minimum]:
        return self.landscape.minima

    @cached_property
    def landscape(self) -> Landscape:
        with one_thread(), np.errstate(all="ignore"):
            return self._of_a_convex_loss() if self.loss.has_one_minimum else self._explored()

    def _of_a_convex_loss(self) -> Landscape:
        """A fit that has run off is first pulled back, to where it has a gradient."""
        search = Search(self.loss, self.problem.floored, None, self.sample)
        starts = np.array([self.model.as_pilot(self.sample, fit) for fit in self.first_fits])
        return Landscape(_required(search.from_starts(starts)), search)

    def _explored(self) -> Landscape:
        model, rng = self.model, generator(self._stream, "local fits")
        assert isinstance(model, SmoothModel)
        subsample = subsample_of(self.sample, rng)
        search = Search(self.loss, self.problem.floored, model.components, subsample)
        minima = _required(search.from_starts(self._starts(search, rng), self.first_fits))
        regrouping = places = None
        if model.vanishing_part is not None:
            regrouping = Regrouping(search, model, self.effort, rng)
            minima = regrouping.completed(minima)
        minima = self.problem.in_order(minima, self.loss)
        if self.loss.jumps.any():
            places = Places(search, minima)
            minima = search.joined([places.best], places.first_fits[: len(minima)])
        return Landscape(minima, search, regrouping, places)

    def _starts(self, search: Search, rng: np.random.Generator) -> Array:
        """The model's own, and the best fits that its moves lead to on the subsample."""
        known, subsample = self.first_fits, search.subsample
        starts = [self.problem.many_starts(search.rough, subsample, self.effort, rng)]
        if len(moved := self.model.moves(subsample, known, self.effort, rng)):
            floored, components = self.problem.floored, self.model.components
            fits = Search(self.loss.on(subsample), floored, components, subsample).from_starts(
                moved, known
            )
            starts += [minimum.theta[None] for minimum in fits[:_MOVED_FITS]]
        return np.vstack(starts)


def _required(minima: list[Minimum]) -> list[Minimum]:
    if not minima:
        raise InputError(
            "No θ that was tried gives every row a positive density. Widen the bounds, or use "
            "'density_power'."
        )
    return minima
