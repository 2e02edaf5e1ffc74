"""The update by which a quasi-Newton method learns a curvature from its steps."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["bfgs_update"]

_LEAST_SHARE = 0.2  # of the expected curvature. Powell's damping credits a step with at least this.


def bfgs_update(hessian: Array, step: Array, change: Array) -> Array:
    """What to add to each `hessian`, (B, P, P), when a `step` made this `change` in the gradient.

    The sum stays positive definite. The update is NaN for a step of length 0.
    """
    with np.errstate(all="ignore"):
        pushed = (hessian @ step[..., None])[..., 0]
        expected, seen = ((step * v).sum(axis=1, keepdims=True) for v in (pushed, change))
        damped = (1 - _LEAST_SHARE) * expected / (expected - seen)
        share = np.where(seen < _LEAST_SHARE * expected, damped, 1)
        change = share * change + (1 - share) * pushed
        added = change / np.sqrt((step * change).sum(axis=1, keepdims=True))
        taken = pushed / np.sqrt(expected)
        return added[:, :, None] * added[:, None] - taken[:, :, None] * taken[:, None]
