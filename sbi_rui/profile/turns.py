"""Another search for an end, for a quantity that may rise and fall again, or move only in steps.

A path follows one branch of ψ, and so can pass a turn of sin(40 a) + b without seeing it. Then some
θ lies beyond the end and yet has a lower loss than the held fit there. Such θ are sought at random,
in the parameters that ψ reads, with the others at their best to second order.
"""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.profile.held import Held
from sbi_rui.profile.influence import Influence
from sbi_rui.profile.paths import Outcome
from sbi_rui.profile.statistic import of_held_fits

__all__ = ["past_the_end"]

_DRAWS, _VERIFIED = 1024, 64  # θ at which ψ is evaluated; those of them at which the loss is too
_ZOOMS = 8  # onto a peak, each by about 16 times
_SLACK = 0.98  # of the end's rise in loss, so that an end's own tolerance cannot fail it


def past_the_end(influence: Influence, sign: int, outcome: Outcome, cut: float) -> Held | None:
    """The farthest such θ that is accepted."""
    fit, coordinates = influence.fit, influence.fit.loss.coordinates
    most = _SLACK * outcome.held.rise
    if outcome.stop != "cut":  # then no rise is known at which z meets the cut
        most = cut**2 * max(fit.dispersion, influence.spread, 1)
    if not 0 < most < np.inf:
        return None
    x = coordinates.moved(fit.x, (2 * most) ** 0.5 * _in_the_unit_ball(influence), fit.bounds)
    x = x if (order := influence.target.order) is None else order.sorted(x)
    distances = sign * (influence.target.values(x) - influence.estimate)
    if not len(beyond := np.flatnonzero(distances > 1.001 * outcome.distance)):
        return None
    beyond = beyond[np.unique(np.linspace(0, len(beyond) - 1, _VERIFIED).astype(int))]
    z, rises = of_held_fits([influence] * len(beyond), x[beyond])
    if not len(accepted := np.flatnonzero((z < cut) & (rises < most))):
        return None
    k = accepted[distances[beyond[accepted]].argmax()]
    found = Held(distances[beyond[k]], z[k], x[beyond[k]], fit.bounds, rise=rises[k])
    peak = _peak_toward(influence, sign, found.x)
    return peak if peak.z < cut and peak.distance > found.distance else found


def _peak_toward(influence: Influence, sign: int, x: Array) -> Held:
    """Where ψ is farthest out on the line from the fit through x. It may have a pole there."""
    fit, coordinates, ends = influence.fit, influence.fit.loss.coordinates, (0.0, 1.25)
    for _ in range(_ZOOMS):
        shares = np.linspace(*ends, 34)
        line = coordinates.clip(fit.x + shares[:, None] * (x - fit.x), fit.bounds)
        distances = sign * (influence.target.values(line) - influence.estimate)
        k = int(np.where(np.isfinite(distances), distances, -np.inf).argmax())
        ends = shares[max(k - 1, 0)], shares[min(k + 1, len(shares) - 1)]
    (z,), (rise,) = of_held_fits([influence], line[k : k + 1])
    return Held(distances[k], z, line[k], fit.bounds, rise=rise)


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
