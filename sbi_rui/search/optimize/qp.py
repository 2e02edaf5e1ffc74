"""Many small quadratic programmes at once. SciPy solves only one at a time."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["elastic_steps", "times"]

_ITERATIONS = 30
_GAP = 1e-9  # the duality gap of one constraint, at which to stop
_CENTRING = 0.1  # the share of the gap that an iteration aims for
_TO_THE_WALL = 0.99


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def elastic_steps(
    curvature: Array, gradient: Array, offset: Array, normals: Array, penalty: Array
) -> tuple[Array, Array]:
    """Minimise gradientᵀs + sᵀ curvature s/2 + Σ penalty · max(0, −offset − normals s).

    The shapes are (B, D, D), (B, D), (B, C), (B, C, D) and (C,). A constraint that cannot be met is
    thus only paid for. Returns s and the constraints' multipliers, by a primal-dual interior point.
    """
    if 2 * normals.shape[1] < gradient.shape[1]:  # the constraints bend the step only in their span
        pushes = np.linalg.solve(curvature, np.dstack([gradient, normals.swapaxes(1, 2)]))
        free, basis = -pushes[..., 0], np.linalg.qr(pushes[..., 1:])[0]
        reduced = basis.swapaxes(1, 2) @ curvature @ basis
        own = 0 * offset, offset + times(normals, free), normals @ basis
        step, multiplier = elastic_steps(reduced, *own, penalty)
        return free + times(basis, step), multiplier
    step, across = np.zeros_like(gradient), np.ascontiguousarray(normals.swapaxes(1, 2))
    slack = offset.clip(0) + 1
    multiplier = 1 / (slack + 2 / penalty)
    spare = penalty - multiplier
    short = 1 / spare
    for _ in range(_ITERATIONS):
        gap = (multiplier * slack + spare * short).mean(axis=1, keepdims=True) / 2
        if gap.max() < _GAP:
            break
        aim = _CENTRING * gap.clip(_GAP)
        weight = 1 / (slack / multiplier + short / spare)
        miss = aim / multiplier - aim / spare - offset - times(normals, step)
        system = curvature + (across * weight[:, None]) @ normals
        pull = times(across, multiplier + weight * miss) - gradient - times(curvature, step)
        system += 1e-14 * system * np.eye(gradient.shape[1])  # so that rounding leaves it regular
        move = np.linalg.solve(system, pull[..., None])[..., 0]
        push = weight * (miss - times(normals, move))
        growth = np.array(  # by which the multiplier, spare, slack and short would grow
            [
                push / multiplier,
                -push / spare,
                (aim / slack - push) / multiplier - 1,
                (aim / short + push) / spare - 1,
            ]
        )
        length = _TO_THE_WALL / (-growth.min(axis=(0, 2))).clip(_TO_THE_WALL)[:, None]
        step += length * move
        multiplier, spare, slack, short = np.array([multiplier, spare, slack, short]) * (
            1 + length * growth
        )
    return np.nan_to_num(step), np.nan_to_num(multiplier)
