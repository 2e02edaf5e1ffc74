"""Fits in which a scale has shrunk onto a few rows.

Every sample has such fits, and what they gain would not recur in another.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.coordinates import Coordinates
from sbi_rui.models.components import Components

__all__ = ["has_collapsed", "is_narrow", "is_spurious"]

_CLEAR = 3.5  # in logs: a scale that lies less far above a fit's floor has all but collapsed
_FEW_ROWS = 3  # for each of a component's parameters


def has_collapsed(loss: RowLoss, x: Array, bounds: Array) -> Array:
    """Whether each x rests on a floor that lies above the model's own. `bounds` are (B, 2, P)."""
    lowest = loss.coordinates.lowest
    is_raised = (bounds[:, 0] > lowest) & (bounds[:, 0] < bounds[:, 1]) & loss.may_collapse
    is_raised &= loss.coordinates.is_log
    return np.asarray((loss.coordinates.resting(x, bounds)[:, 0] & is_raised).any(axis=1))


def is_narrow(coordinates: Coordinates, x: Array, bounds: Array) -> Array:
    """By parameter: whether it is a scale on the model's floor, or near a fit's."""
    floor = bounds[..., 0, :]
    return coordinates.is_log & (x < floor + np.where(floor > coordinates.lowest, _CLEAR, 1e-6))


def is_spurious(loss: RowLoss, components: Components | None, x: Array, bounds: Array) -> Array:
    """Whether each x has a component that is so narrow, and stands for only a few rows."""
    if components is None or not len(components.weights):
        return np.zeros(x.shape[:-1], bool)
    rows = x[..., components.weights] * loss.sample.size
    is_light = (rows > 0.5) & (rows < _FEW_ROWS * components.columns.shape[1])
    are_narrow = is_narrow(loss.coordinates, x, bounds)[..., components.parameters].any(axis=-1)
    return np.asarray((is_light & are_narrow).any(axis=-1))
