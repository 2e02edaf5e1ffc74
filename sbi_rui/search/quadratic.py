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
    curvature: Array, slope: Array, room: Array, normals: Array, price: Array
) -> tuple[Array, Array]:
    """Each s that minimises slopeᵀs + sᵀ curvature s/2 + Σ price · max(0, −room − normals s).

    The shapes are (B, D, D), (B, D), (B, C), (B, C, D) and (C,). A constraint that cannot be met is
    thus only paid for. Returns s and the constraints' multipliers, by a primal-dual interior point.
    """
    if 2 * normals.shape[1] < slope.shape[1]:  # the constraints bend the step only in their span
        pushes = np.linalg.solve(curvature, np.dstack([slope, normals.swapaxes(1, 2)]))
        free, basis = -pushes[..., 0], np.linalg.qr(pushes[..., 1:])[0]
        reduced = basis.swapaxes(1, 2) @ curvature @ basis
        own = 0 * room, room + times(normals, free), normals @ basis
        step, force = elastic_steps(reduced, *own, price)
        return free + times(basis, step), force
    step, across = np.zeros_like(slope), np.ascontiguousarray(normals.swapaxes(1, 2))
    slack = room.clip(0) + 1
    force = 1 / (slack + 2 / price)
    spare = price - force
    short = 1 / spare
    for _ in range(_ITERATIONS):
        gap = (force * slack + spare * short).mean(axis=1, keepdims=True) / 2
        if gap.max() < _GAP:
            break
        aim = _CENTRING * gap.clip(_GAP)
        weight = 1 / (slack / force + short / spare)
        miss = aim / force - aim / spare - room - times(normals, step)
        system = curvature + (across * weight[:, None]) @ normals
        pull = times(across, force + weight * miss) - slope - times(curvature, step)
        system += 1e-14 * system * np.eye(slope.shape[1])  # so that rounding leaves it regular
        move = np.linalg.solve(system, pull[..., None])[..., 0]
        push = weight * (miss - times(normals, move))
        shares = np.array(  # by which the force, spare, slack and short would grow
            [
                push / force,
                -push / spare,
                (aim / slack - push) / force - 1,
                (aim / short + push) / spare - 1,
            ]
        )
        length = _TO_THE_WALL / (-shares.min(axis=(0, 2))).clip(_TO_THE_WALL)[:, None]
        step += length * move
        force, spare, slack, short = np.array([force, spare, slack, short]) * (1 + length * shares)
    return np.nan_to_num(step), np.nan_to_num(force)
