"""A model whose whole space is the user's, whatever the data."""

import numpy as np

from sbi_rui.models.base import Model
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Space

__all__ = ["OnGivenSpace"]


class OnGivenSpace(Model):
    """Its parameters have no natural range, so each side of the box is one that the user chose."""

    _space: Space

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self._space.box_names, (-np.inf, np.inf))

    def space_for(self, sample: Sample | None) -> Space:
        return self._space
