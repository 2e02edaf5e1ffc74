"""A check of a profile's ends by another search, for a quantity that may rise and fall again.

A path follows one branch of ψ, and so can pass a turn of sin(40 a) + b without seeing it. Then some
θ lies beyond the end and yet has a lower loss than the held fit there. Such θ are sought at random,
in the parameters that ψ reads, with the others at their best to second order.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.profile.influence import Influence

__all__ = ["is_passed"]

_DRAWS, _VERIFIED = 1024, 16  # θ at which ψ is evaluated; those of them at which the loss is too
_SLACK = 0.98  # of the end's rise in loss, so that an end's own tolerance cannot fail it


def is_passed(influence: Influence, sign: int, end: float, held: Array) -> bool:
    """Whether some θ beyond the `end` on that side has a lower loss than the `held` fit."""
    fit, target, loss = influence.fit, influence.target, influence.fit.loss

    def rises(x: Array) -> Array:
        return (loss.values(x) - fit.losses) @ loss.counts

    if not 0 < (most := _SLACK * rises(held[None])[0]) < np.inf:
        return False
    x = loss.coordinates.moved(fit.x, (2 * most) ** 0.5 * _in_the_unit_ball(influence), fit.bounds)
    beyond = x[sign * (target.values(x) - end) > 1e-3 * abs(end - influence.estimate)][:_VERIFIED]
    return bool(len(beyond) and (rises(beyond) < most).any())


def _in_the_unit_ball(influence: Influence) -> Array:
    """Steps that raise the loss by at most a half, the shortest first."""
    fit, coordinates = influence.fit, influence.fit.loss.coordinates
    alone = coordinates.clip(fit.x + np.diag(coordinates.units), fit.bounds)
    is_read = (influence.target.values(alone) != influence.estimate) | fit.resting
    moves, inverse = coordinates.moves[is_read], fit.inverse_off_bounds
    variances, axes = np.linalg.eigh(moves @ inverse @ moves.T)
    kept = variances > 1e-14 * variances.max(initial=0)
    ways = inverse @ moves.T @ axes[:, kept] / np.sqrt(variances[kept])
    directions = generator(0, "turns").standard_normal((_DRAWS, kept.sum()))
    radii = np.linspace(0, 1, _DRAWS)[:, None] ** 0.5
    return radii * directions / np.linalg.norm(directions, axis=1, keepdims=True) @ ways.T
