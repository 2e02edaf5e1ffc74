"""Mixtures of counts whose components have one parameter, and so lie along a line."""

from abc import abstractmethod
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.univariate.family import Family

__all__ = ["CountMixture"]


class CountMixture(Family):
    """A component's *place* rises with its mean, in units of the sd of one count.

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

    def sized(self, count: int) -> "CountMixture":
        """A mixture of any size, with room for so many components."""
        model = self.with_components(count)
        assert isinstance(model, CountMixture)
        model.has_any_size, model.settings["components"] = True, "any"
        return model

    def default_quantities(self) -> list[str]:
        names = super().default_quantities()
        return [name for name in names if not (self.has_any_size and name.startswith("sorted_"))]

    def theta_of(self, weights: Array, places: Array) -> Array:
        """The components that are left over have no weight, and lie on the others."""
        padded = np.r_[weights, np.zeros(self.width - len(weights))]
        return np.r_[padded, np.resize(self.parameter_at(places), self.width)]
