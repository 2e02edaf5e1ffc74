"""Components so narrow that they sit on one row, which searches and integrals must treat apart."""

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample

__all__ = ["Spikes"]


class Spikes:
    """Those of a model that can have none."""

    def fixed_entries(self, sample: Sample, theta: Array) -> Array:
        """Which entries of θ, (B, P), hold a spike on a row, and so must keep every digit."""
        return np.zeros(theta.shape, dtype=bool)

    def narrowest(self, sample: Sample, theta: Array) -> Array:
        """θ with each spike as narrow as float64 allows, where it gains most under `kl`."""
        return theta

    def resolvable(self, theta: Tensor) -> Tensor:
        """θ, with anything too narrow for numerical integrals to see widened until they can."""
        return theta
