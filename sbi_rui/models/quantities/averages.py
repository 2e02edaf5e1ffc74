"""Weighted sums of a regression's mean response over given rows, as quantities."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import special

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.models.conditional import Mean
from sbi_rui.models.quantities.links import Link
from sbi_rui.models.quantities.record import Named

__all__ = ["average", "average_change", "means_at"]

_NUMBERS = 2**16  # of θ × rows, that are held at once
_LINKS = {"log": Link(np.exp), "logit": Link(special.expit)}
_CANCELLED = 1e-6  # a sum that is so small a share of its terms' sizes is their rounding


def means_at(mean: Mean, theta: Array, rows: Array) -> Array:
    """(B, n)."""
    with torch.no_grad():
        return mean.function(torch.tensor(theta), torch.from_numpy(rows)).numpy()


def average(name: str, mean: Mean, rows: Array, weights: Array) -> Named:
    """Of the means at these rows. The weights sum to 1."""
    quantity = _summed(name, mean, [(rows, weights)], mean.limits)
    if mean.linear is None or (mean.link != "identity" and len(rows) > 1):
        return quantity
    core = _linear(name, weights @ mean.linear(rows))
    if mean.link == "identity":
        return core
    if core.is_constant:
        return Named.constant(name, _LINKS[mean.link].at(core.limits[0])[0])
    return quantity.through(_LINKS[mean.link], core)


def average_change(
    name: str, mean: Mean, after: Array, before: Array, weights: Array, probes: Array
) -> Named:
    """Of the mean, between each pair of rows. Where the changes cancel whatever θ is, as they do at
    all the θ among the `probes`, it is exactly 0, and not their rounding."""
    if mean.linear is not None and mean.link == "identity":
        changes = mean.linear(after) - mean.linear(before)
        return _linear(name, np.where(_cancel(changes.T, weights), 0, weights @ changes))
    with np.errstate(invalid="ignore"):  # a far θ may overflow
        changes = means_at(mean, probes, after) - means_at(mean, probes, before)
    if (
        len(changes := changes[np.isfinite(changes).all(axis=1)])
        and _cancel(changes, weights).all()
    ):
        return Named.constant(name, 0.0)
    most = float(np.ptp(mean.limits) * abs(weights).sum())
    return _summed(name, mean, [(after, weights), (before, -weights)], (-most, most))


def _cancel(changes: Array, weights: Array) -> Array:
    return abs(changes @ weights) <= _CANCELLED * (abs(changes) @ abs(weights))


def _linear(name: str, coefficients: Array) -> Named:
    """The last of them is the constant."""
    gradient, constant = coefficients[:-1], float(coefficients[-1])
    if not gradient.any():
        return Named.constant(name, constant)
    quantity = Named(name, None, lambda theta: theta @ gradient + constant)
    return replace(quantity, linear=gradient, is_smooth=True, is_of_the_law=True)


def _summed(
    name: str, mean: Mean, parts: list[tuple[Array, Array]], limits: tuple[float, float]
) -> Named:
    """Each part has rows, and their weights."""

    def of_chunk(theta: Array) -> Array:
        return np.sum([means_at(mean, theta, rows) @ weights for rows, weights in parts], axis=0)

    def derivative(order: int, theta: Array) -> Array:
        assert mean.derivative is not None
        return np.sum([mean.derivative(order, theta, *part) for part in parts], axis=0)

    size = max(1, _NUMBERS // len(parts[0][0]))
    quantity = Named(
        name, None, partial(in_chunks, of_chunk, size=size), limits, is_of_the_law=True
    )
    if mean.derivative is None:
        return replace(quantity, may_turn=True)
    return replace(quantity, is_smooth=True, derivative=derivative)
