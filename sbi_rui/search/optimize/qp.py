"""Many small quadratic programmes at once. SciPy solves only one at a time."""

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["elastic_steps", "times"]

_ITERATIONS = 30
_GAP = 1e-9  # the duality gap of one constraint, at which to stop
_CENTRING = 0.05, 0.3  # the root of the share of the gap that an iteration aims for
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
        step, multiplier = elastic_steps(
            reduced, 0 * offset, offset + times(normals, free), normals @ basis, penalty
        )
        return free + times(basis, step), multiplier
    slack = offset.clip(0) + 1
    multiplier = 1 / (slack + 2 / penalty)
    state = np.array([multiplier, penalty - multiplier, slack, 1 / (penalty - multiplier)])
    step, live = np.zeros_like(gradient), np.arange(len(gradient))
    last_gap = np.ones(len(live))
    for _ in range(_ITERATIONS):
        gap = (state[0, live] * state[2, live] + state[1, live] * state[3, live]).mean(axis=1) / 2
        aim = (gap / last_gap[live]).clip(
            *_CENTRING
        ) ** 2 * gap  # bolder after a step that went well
        last_gap[live] = gap
        live, aim = live[gap > _GAP], aim[gap > _GAP, None]
        if not len(live):
            break
        programmes = curvature[live], gradient[live], offset[live], normals[live]
        step[live], state[:, live] = _newton(*programmes, step[live], state[:, live], aim)
    return np.nan_to_num(step), np.nan_to_num(state[0])


def _newton(
    curvature: Array,
    gradient: Array,
    offset: Array,
    normals: Array,
    step: Array,
    state: Array,
    aim: Array,
) -> tuple[Array, Array]:
    """One step toward the central path. For each constraint, `state` has its multiplier, what that
    leaves of its penalty, its slack and its violation. All stay positive."""
    multiplier, spare, slack, violation = state
    across = normals.swapaxes(1, 2)
    weight = 1 / (slack / multiplier + violation / spare)
    miss = aim / multiplier - aim / spare - offset - times(normals, step)
    system = curvature + across @ (weight[..., None] * normals)
    pull = times(across, multiplier + weight * miss) - gradient - times(curvature, step)
    np.einsum("bii->bi", system)[:] *= 1 + 1e-14  # so that rounding leaves it regular
    move = np.linalg.solve(system, pull[..., None])[..., 0]
    push = weight * (miss - times(normals, move))
    growth = np.array(
        [
            push / multiplier,
            -push / spare,
            (aim / slack - push) / multiplier - 1,
            (aim / violation + push) / spare - 1,
        ]
    )
    length = _TO_THE_WALL / (-growth.min(axis=(0, 2))).clip(_TO_THE_WALL)[:, None]
    return step + length * move, state * (1 + length * growth)
