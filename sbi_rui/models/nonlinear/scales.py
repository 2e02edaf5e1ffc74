"""The natural scales of a loss near a fit, measured from the rows' losses alone.

Parameters may differ in size by many powers of ten, and a user's loss may be in any units. So each
parameter is moved by steps of every length, and T_i is the change in row i's loss. None of this
takes a derivative, so it serves kinks and jumps too.
"""

from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.differences import RowFunction, differences

__all__ = ["Scales", "scales_at", "unit_at"]

_RUNGS = 4.0 ** np.arange(-21, 14)  # the steps, as multiples of a parameter's size
_ROUNDING = 1e-11  # of the losses: a change that is smaller shows nothing
_PROBE = 0.25  # in standard errors: the step over which the axes are uncorrelated
_LEAST_CAP = 30.0  # an axis may be so many times a parameter's own length, or else its size


class Scales(NamedTuple):
    """
    Attributes:
        lengths: By parameter, the change that alters a typical row's loss by about 1.
        axes: (P, P). Each column is such a step. Those of parameters without bounds are
            uncorrelated, and each of the others moves alone.
        step: The share of an axis at which a difference's rounding and its bias are both small.
    """

    lengths: Array
    axes: Array
    step: float


def scales_at(
    losses: RowFunction, theta: Array, counts: Array, sizes: Array, bounds: Array
) -> Scales:
    """The `losses` are on the scale of a log likelihood, and NaN outside the `bounds`, (2, P)."""
    n = counts.sum()
    sizes = np.maximum(sizes, abs(theta))
    lengths = np.empty(len(theta))
    for j, size in enumerate(sizes):
        # For a step of z standard errors, ΣT² is about z².
        z = np.sqrt(np.fmax(*np.square(_changes(losses, theta, j, size)) @ counts))
        k = np.argmax(z >= 2)
        lengths[j] = n**0.5 * size * _RUNGS[k] / min(z[k], 8) if z[k] >= 2 else size
    widths = bounds[1] - bounds[0]
    lengths = np.where(widths > 0, np.minimum(lengths, widths), lengths)
    axes = np.diag(lengths)
    free = np.flatnonzero(np.isinf(bounds).all(axis=0))
    if len(free) > 1:
        step = _PROBE / n**0.5
        gradients = np.nan_to_num(differences(losses, theta[None], step * axes[free])[0] / step)
        caps = np.maximum(sizes / lengths, _LEAST_CAP)[free]
        roots = np.vstack(
            [(gradients.clip(-1e50, 1e50) * np.sqrt(counts / n)).T, np.diag(1 / caps)]
        )
        _, singular_values, rotation = np.linalg.svd(roots, full_matrices=False)
        axes[np.ix_(free, free)] = lengths[free, None] * rotation.T / singular_values
    rounding = np.finfo(float).eps * max((abs(theta) / lengths).max(), 1)
    return Scales(lengths, axes, float(rounding**0.25))


def unit_at(losses: RowFunction, theta: Array, counts: Array, sizes: Array) -> float:
    """The number by which to divide a loss, to put it on the scale of a log likelihood.

    That is the variance of its gradient over its curvature, as a median over the parameters. Each
    is taken over about two standard errors. It is 1 if no parameter shows it.
    """
    units = []
    noise = _ROUNDING * np.sqrt(np.square(losses(theta[None])[0]) @ counts)
    for j, size in enumerate(np.maximum(sizes, abs(theta))):
        ahead, behind = _changes(losses, theta, j, size)
        with np.errstate(all="ignore"):
            rise, variance = (ahead + behind) @ counts, np.square((ahead - behind) / 2) @ counts
            z = rise / np.sqrt(variance)
        if len(seen := np.flatnonzero((variance > noise**2) & np.isfinite(z))):
            enough = min(max(z[seen[0]], 0) + 2, 0.95 * z[seen].max())  # at a kink z starts above 0
            k = seen[np.argmax(z[seen] >= enough)]
            if z[k] > 0.5:
                units.append(variance[k] / rise[k])
    return float(np.median(units)) if units else 1.0


def _changes(losses: RowFunction, theta: Array, j: int, size: float) -> Array:
    """T, (2, rungs, n), for steps up and down. It is NaN where a row's loss is not finite."""
    points = np.tile(theta, (1 + 2 * len(_RUNGS), 1))
    points[1:, j] += size * np.r_[_RUNGS, -_RUNGS]
    values = losses(points)
    with np.errstate(all="ignore"):
        changes = values[1:] - values[0]
    changes = np.where(np.isfinite(changes), changes.clip(-1e100, 1e100), np.nan)
    return changes.reshape(2, len(_RUNGS), -1)
