"""Mixtures of counts whose components have one parameter, and so lie along a line."""

from abc import abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.univariate.family import Family

__all__ = ["CountMixture"]


class CountMixture(Family):
    """A component's *place* rises with its mean, in units of the sd of one count.

    Its laws and quantities also take a shorter θ, which lists fewer components. The rest then have
    no weight, and cost nothing.

    Attributes:
        has_any_size: Whether the number of components is left to a fit, as `components="any"` does.
    """

    discrete = True

    def __init__(
        self, components: int | str | None, given: dict[str, Any], **settings: Any
    ) -> None:
        self.has_any_size = isinstance(components, str) and components == "any"
        super().__init__(1 if self.has_any_size else components, given, **settings)  # type: ignore[arg-type]
        if self.has_any_size:
            self.settings["components"] = "any"

    @abstractmethod
    def place_of(self, parameter: Array) -> Array: ...

    @abstractmethod
    def parameter_at(self, place: Array) -> Array: ...

    def parts(self, theta: Tensor) -> list[Tensor]:
        if not self.mixed or self.layout.fixed:
            return super().parts(theta)
        return list(theta[..., None].chunk(2, dim=1))

    def sized(self, count: int) -> "CountMixture":
        """A mixture of any size, with room for so many components."""
        model = self.with_components(count)
        assert isinstance(model, CountMixture)
        model.has_any_size, model.settings["components"] = True, "any"
        return model

    def default_quantities(self) -> list[str]:
        names = super().default_quantities()
        return [name for name in names if not (self.has_any_size and name.startswith("sorted_"))]

    def padded(self, theta: Array) -> Array:
        """Short θ in full. The components that are left over lie on the others, with no weight."""
        count = theta.shape[1] // 2
        full = theta[:, self._copies(count)]
        full[:, count : self.width] = 0
        return full

    def filled(self, theta: Array) -> Array:
        """The same, but those that coincide share their weight, so that a search can move in
        every direction."""
        copies = self._copies(theta.shape[1] // 2)
        full = theta[:, copies]
        full[:, : self.width] /= np.bincount(copies)[copies[: self.width]]
        return full

    def _copies(self, count: int) -> Array:
        copied = np.arange(self.width) % count
        return np.r_[copied, count + copied]
