"""A model on a sample, as the fitter needs it. A kind of model may have its own subclass."""

from dataclasses import replace

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.minima import Minimum
from sbi_rui.fitting.multistart import promising
from sbi_rui.fitting.of_models import ModelLoss
from sbi_rui.models import Model, Sample
from sbi_rui.models.regression.starts import Whitener
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.spaces import Space

__all__ = ["Problem"]

_WORK = 2e6  # starts × rows × parameters, at an effort of 1: about a second
_LEAST_STARTS, _MOST_STARTS = 6, 24
_MOST_DRAWS = 3  # of the model's own starts, at an effort of 1


class Problem:
    """Most models state their window, floors and starts from the rows alone."""

    takes_newton_steps = False  # whether its Hessians are so cheap that even a pilot uses them

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model, self.sample = model, sample

    @property
    def window(self) -> Space:
        return self.model.space_for(self.sample)

    @property
    def floors(self) -> dict[str, float]:
        return self.model.scale_floors(self.sample)

    @property
    def floored(self) -> Space:
        """The window, with a floor under each scale that keeps a fit from collapsing onto a row."""
        space = self.window
        if not self.floors:
            return space
        least, cells = self._least, []
        for cell in space.cells:
            lower = np.clip(least, cell.lower, cell.upper)
            cells.append(replace(cell, lower=lower, floor=np.where(least > 0, lower, cell.floor)))
        return Space(space.names, cells)

    @property
    def _least(self) -> Array:
        floors = self.floors
        return np.array([floors.get(name, -np.inf) for name in self.window.names])

    def on_floors(self, theta: Array) -> Array:
        """Which entries of a fit are scales that rest on those floors."""
        return theta < 1.01 * self._least

    def maximum_likelihood(self) -> Array | None:
        """The best θ under `kl`, if there is a quick way to it. It may lie beyond the bounds."""
        return self.model.maximum_likelihood(self.sample)

    def starts(self, rng: np.random.Generator) -> Array:
        """For a pilot, the most robust guess first."""
        return self.model.starts(self.sample, rng)

    def whitener(self) -> Whitener | None:
        return None

    def loss(self, divergence: RowWise, space: Space, near: Array) -> RowLoss:
        """`near` is a good θ, at which the loss's unit and the lengths of its axes are set."""
        assert isinstance(self.model, SmoothModel)
        return ModelLoss(self.model, divergence, self.sample, space, near)

    def many_starts(
        self, rough: RowLoss, subsample: Sample, effort: float, rng: np.random.Generator
    ) -> Array:
        """For all the local fits. `rough` is the loss on the subsample. They are the model's own,
        for that and for its cores."""
        model, sample, coordinates = self.model, subsample, rough.coordinates
        affordable = _WORK / (len(sample.rows) * len(coordinates.axes))
        count = max(2, int(effort * np.clip(affordable, _LEAST_STARTS, _MOST_STARTS)))
        draws = [type(self)(model, core).starts(rng) for core in model.cores(sample, rng)]
        for k in range(max(1, round(_MOST_DRAWS * effort))):
            if not k or sum(map(len, draws)) < count:
                draws.append(type(self)(model, sample).starts(rng))
        if len(theta := np.unique(np.vstack(draws), axis=0)) <= count:
            return theta
        with np.errstate(all="ignore"):
            return theta[promising(rough.values(coordinates.of(theta)) @ rough.counts, count, rng)]

    def in_order(self, minima: list[Minimum], loss: RowLoss) -> list[Minimum]:
        """The local fits, with the one that is to be reported first."""
        return minima

    def cautions(self, rows: str) -> list[str]:
        """Warnings about using the model on the sample, which they call by the words `rows`."""
        return self.model.cautions(self.sample, rows)

    def cautions_at(self, witnesses: Array) -> list[str]:
        """Warnings about the θ at the ends of intervals."""
        return []
