"""What the sharp tests need of a model: integrals of s = ∇log p under a power of the density."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.sample import Sample

__all__ = ["Moments", "moments_of_roots", "moments_on_nodes", "unit_of"]


class Moments(NamedTuple):
    """For a power γ, along the model's axes."""

    mass: Tensor  # ∫p^(1+γ): (B,)
    first: Tensor  # ∫p^(1+γ) s: (B, P)
    second: Tensor  # ∫p^(1+γ) s sᵀ: (B, P, P)
    doubled: Tensor | None = None  # `second` for the power 2γ, where it comes at little cost

    @property
    def variance(self) -> Tensor:
        """Of p^γ s under p. It needs `doubled`, unless γ is 0."""
        if self.doubled is None:
            return self.second
        return self.doubled - self.first[..., None] * self.first[..., None, :]

    def over(self, length: float) -> "Moments":
        """The same along whole axes, if these are along steps of that share of them."""
        doubled = None if self.doubled is None else self.doubled / length**2
        return Moments(self.mass, self.first / length, self.second / length**2, doubled)


def moments_on_nodes(halves: Tensor, log_p: Tensor, weights: Tensor, power: float) -> Moments:
    """From p^((1+γ)/2) s, (B, m, P), and log p, (B, m), at nodes with these weights.

    Half the power goes with each s, since alone s can overflow where p underflows.
    """
    scaled = (halves * weights.sqrt()[..., None]).masked_fill_((weights == 0)[..., None], 0)
    return moments_of_roots(scaled.mT, log_p, weights, power)


def moments_of_roots(scaled: Tensor, log_p: Tensor, weights: Tensor, power: float) -> Moments:
    """The same, from those halves times the roots of the weights, as (B, P, m)."""
    root = (log_p * ((1 + power) / 2)).exp_().mul_(weights.sqrt()).masked_fill_(weights == 0, 0)
    second, doubled = scaled @ scaled.mT, None
    if power:
        doubled = (scaled * (log_p * power).exp_().masked_fill_(root == 0, 0)[:, None]) @ scaled.mT
    return Moments(root.square().sum(dim=1), (scaled @ root[..., None])[..., 0], second, doubled)


def unit_of(column: Array, sample: Sample) -> float:
    """The spread of one column: its interquartile range/1.35, or else its sd, or else 1."""
    values = Sample.tally(column, sample.counts)
    low, high = np.quantile(values.rows, [0.25, 0.75], weights=values.counts, method="inverted_cdf")
    return float((high - low) / 1.35 or values.sd or 1.0)
