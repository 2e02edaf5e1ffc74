"""A model whose density is smooth in θ: what `fit` and the sharp tests ask of it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.base import Model
from sbi_rui.models.moments import Moments
from sbi_rui.models.sample import Sample

__all__ = ["SmoothModel", "VanishingPart", "why_not_smooth"]


class VanishingPart(NamedTuple):
    """What a model can do without. It is gone when the parameter `switch` is at `off`, and the
    columns `free` then mean nothing."""

    switch: int
    off: float
    free: Array
    fit_without: str  # such a fit, in words


class SmoothModel(Model):
    """It gives the gradients of its log density, and their integrals."""

    has_local_test = True  # if not, its gradients have no variance under the model itself
    ends_with_an_sd = False  # of normal errors, which a sample with heavy tails understates

    def why_not_smooth(self, theta: Tensor) -> str | None:
        """What keeps it from being smooth after all, judged at one θ; None if nothing."""
        return _no_gradients(self) if type(self).gradients is SmoothModel.gradients else None

    @property
    def vanishing_part(self) -> VanishingPart | None:
        """A mixture's is its last component, which stands for any."""
        if (components := self.components) is None or not len(components.weights):
            return None
        last = components.weights[-1], 0.0, components.parameters[-1]
        return VanishingPart(*last, "a fit with fewer components")

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array | None:
        """For a mixture, so many components, (count, m), of which some may explain a few rows."""
        return None

    def axes(self, sample: Sample) -> Array:
        """(P, P): the columns are steps in θ of a natural size. By default, the box's widths."""
        space = self.space_for(sample)
        return np.diag(np.where(space.upper > space.lower, space.upper - space.lower, 1.0))

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        """p^power ∇log p along the axes, (B, n, P)."""
        raise NotImplementedError

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """The integrals of those gradients."""
        raise NotImplementedError

    def fragile_entries(self, is_grouped: bool) -> Array | bool:
        """Which entries of θ have a gradient under `kl` whose variance heavy tails would void."""
        return False

    def log_p_at_overflow(self, theta: Tensor, sample: Sample) -> Tensor:
        """(B,): a valid log p-value under `kl`, for θ whose gradients are too large to use."""
        return theta.new_zeros(len(theta))

    def by_reach(self, theta: Tensor) -> Tensor:
        """An order of the θ in which neighbours need about as many nodes for their integrals."""
        return torch.arange(len(theta))

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        """What has vanished from the local fits that cannot be rejected, the best first."""
        return []


def why_not_smooth(model: Model, theta: Tensor) -> str | None:
    return model.why_not_smooth(theta) if isinstance(model, SmoothModel) else _no_gradients(model)


def _no_gradients(model: Model) -> str:
    return f"{type(model).__name__} gives no gradients"
