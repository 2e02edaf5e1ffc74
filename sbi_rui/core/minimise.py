"""Many small bounded minimisations at once.

SciPy's optimisers take one problem at a time, and then spend their time in Python. Here every start
of every problem moves together, so a step costs two batched calls of the loss. Gradients come from
central differences: a loss needs no autograd, and may work in place or call SciPy.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Loss", "minimise"]

Loss = Callable[[Array, Array], Array]

_TRIALS = np.array([3.0, 1.0, 0.3])  # step lengths tried first; a failure tries shorter ones


def minimise(
    loss: Loss, starts: Array, *, iterations: int = 200, tolerance: float = 1e-11
) -> tuple[Array, Array]:
    """Projected BFGS on [0, 1]^P from each row of `starts`. Returns the points and their losses.

    `loss(z, which)` is told which start each row of z belongs to. It must be free of units.
    """
    z = starts.copy()
    live = np.arange(len(z))
    losses = loss(z, live)
    step = np.full(z.shape, 1e-5)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        for _ in range(8):  # in a very wide box, shrink the differences to the loss's own scale
            gradient, curvature = _differences(loss, z, live, losses, step)
            one_sided = (curvature == 0) & (abs(gradient) * step > 1e-3)
            finer = np.where(curvature * step**2 > 1e-5, 1e-4 / np.sqrt(curvature), step)
            finer = np.where(one_sided, 1e-2 * step, finer).clip(1e-3 * step).clip(1e-14 * z)
            if (finer >= step).all():
                break
            step = finer
        inverse = _diagonal(curvature, gradient)
        fresh = np.ones(len(z), dtype=bool)
        live = live[np.isfinite(losses)]
        for _ in range(iterations):
            if not len(live):
                break
            here, old_gradient = z[live], gradient[live]
            free = ~(((here <= 0) & (old_gradient > 0)) | ((here >= 1) & (old_gradient < 0)))
            direction = -np.einsum("bij,bj->bi", inverse[live], old_gradient * free) * free
            worth = -np.einsum("bi,bi->b", direction, old_gradient) > 0.1 * tolerance
            z[live], new_losses = _line_search(loss, here, live, losses[live], direction, worth)
            stalled = losses[live] - new_losses <= tolerance
            losses[live] = new_losses
            gradient[live], curvature = _differences(loss, z[live], live, new_losses, step[live])
            updated = _bfgs(inverse[live], z[live] - here, (gradient[live] - old_gradient) * free)
            inverse[live] = np.where(
                stalled[:, None, None], _diagonal(curvature, gradient[live]), updated
            )
            done = stalled & fresh[live]  # stop only when a restart has not helped either
            fresh[live] = stalled
            live = live[~done]
    return z, losses


def _differences(
    loss: Loss, z: Array, which: Array, losses: Array, step: Array
) -> tuple[Array, Array]:
    """The gradient and the absolute curvature along each axis; one-sided at a face or a cliff."""
    count, width = z.shape
    up, down = np.minimum(step, 1 - z), np.minimum(step, z)
    moves = np.stack([up, -down], axis=1)[..., None] * np.eye(width)
    shifted = (z[:, None, None] + moves).reshape(-1, width)
    rise = loss(shifted, which.repeat(2 * width)).reshape(count, 2, width) - losses[:, None, None]
    usable = np.isfinite(rise)
    rise, run = np.where(usable, rise, 0), np.where(usable, np.stack([up, down], axis=1), 0)
    gradient = (rise[:, 0] - rise[:, 1]) / np.maximum(run.sum(axis=1), 1e-300)
    return gradient, np.where(
        (run == step[:, None]).all(axis=1), abs(rise.sum(axis=1)) / step**2, 0
    )


def _diagonal(curvature: Array, gradient: Array) -> Array:
    """A first inverse Hessian, whose step crosses at most a fifth of the box."""
    return np.eye(curvature.shape[1]) / np.maximum(curvature, 5 * abs(gradient) + 1e-4)[:, None]


def _line_search(
    loss: Loss, z: Array, which: Array, losses: Array, direction: Array, worth: Array
) -> tuple[Array, Array]:
    best, best_losses, pending = z.copy(), losses.copy(), np.flatnonzero(worth)
    direction = np.nan_to_num(direction)
    for shrink in (1, 3e-2, 1e-3, 3e-5):
        if not len(pending):
            break
        moves = shrink * _TRIALS[:, None] * direction[pending, None]
        trials = (z[pending, None] + moves).clip(0, 1)
        trial_losses = loss(trials.reshape(-1, z.shape[1]), which[pending].repeat(len(_TRIALS)))
        trial_losses = trial_losses.reshape(len(pending), -1)
        pick, better = trial_losses.argmin(axis=1), trial_losses.min(axis=1) < losses[pending]
        best[pending[better]] = trials[better, pick[better]]
        best_losses[pending[better]] = trial_losses[better, pick[better]]
        pending = pending[~better]
    return best, best_losses


def _bfgs(inverse: Array, moved: Array, change: Array) -> Array:
    agreement = np.einsum("bi,bi->b", moved, change)
    rho = np.where(agreement > 1e-30, 1 / agreement, 0)[:, None, None]
    pulled = np.einsum("bij,bj->bi", inverse, change)
    cross = moved[:, :, None] * pulled[:, None]
    stretch = 1 + rho * np.einsum("bi,bi->b", change, pulled)[:, None, None]
    return inverse + rho * (stretch * moved[:, :, None] * moved[:, None] - cross - cross.mT)
