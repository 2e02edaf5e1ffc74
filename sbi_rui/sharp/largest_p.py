"""The p-value that goes with a focused set's range: the largest over all θ beyond a value."""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.spaces import Cell

__all__ = ["largest_p"]

_STARTS, _ITERATIONS = 3, 40  # of each kind; of SLSQP
_NUDGE = 1e-5  # of the members' spread
_SHORT_OF = 1e-4  # of the quantity's range over the members: a θ that is so near counts as beyond


def largest_p(test: FocusedTest, members: Array, value: float, sign: int) -> float:
    """Over the θ whose quantity is at `value`, or beyond it on the side `sign`.

    It climbs from the best of the `members` there, and from the farthest.
    """

    def ahead(theta: Array) -> Array:
        return sign * (test.quantity.function(theta) - value)

    members = members[np.isfinite(ahead(members))]
    if not len(members):
        return 0.0
    lead, log_p = ahead(members), test.log_shares(members).min(axis=1)
    unit = float(np.ptp(np.quantile(lead, [0.05, 0.95])) or np.ptp(lead) or 1.0)
    beyond = np.flatnonzero(lead >= -_SHORT_OF * unit)
    best = log_p[beyond].max(initial=-np.inf)
    starts = {
        *beyond[log_p[beyond].argsort()[-_STARTS:]],
        *lead.argsort()[-1 if len(beyond) else -_STARTS :],
    }
    for start in members[sorted(starts)]:
        for cell in [
            own for own in test.space.solids if own.holds(start[None], beyond_window=True)[0]
        ][:1]:
            if best < 0:
                spread = np.ptp(np.quantile(members, [0.1, 0.9], axis=0), axis=0)
                spread = np.where(spread > 0, spread, 1e-3 * (cell.upper - cell.lower))
                found = _climbed(test, cell, start, spread, lambda theta: ahead(theta) / unit)
                if ahead(found)[0] >= -_SHORT_OF * unit:
                    best = max(best, test.log_shares(found).min())
    return float(np.exp(min(best, 0)))


def _climbed(
    test: FocusedTest, cell: Cell, start: Array, spread: Array, ahead: Callable[[Array], Array]
) -> Array:
    """Maximise t, where each test's log p over its share is t or more, on a score's scale."""
    from scipy import optimize

    def theta_at(u: Array) -> Array:
        return cell.into_model(start + u[..., :-1] * spread)

    def parts(u: Array) -> Array:
        theta = theta_at(u)
        scores = np.sqrt(9 - 2 * test.log_shares(theta).clip(-1e6))
        return np.nan_to_num(np.column_stack([u[:, -1:] - scores, ahead(theta)]), nan=-1e3)

    def jacobian(u: Array) -> Array:
        steps = np.where(u + _NUDGE > limits[:, 1], -_NUDGE, _NUDGE)
        found = parts(np.vstack([u, u + np.diag(steps)]))
        return ((found[1:] - found[0]) / steps[:, None]).T

    with np.errstate(all="ignore"):
        limits = np.nan_to_num(
            (np.array([cell.floor, cell.ceiling]) - start) / spread, posinf=np.inf, neginf=-np.inf
        )
        limits, first = np.vstack([limits.T, [3, np.inf]]), np.zeros(len(start) + 1)
        first[-1] = max(-parts(first[None])[0, :-1].min(), 3)
        last = np.eye(len(first))[-1]
        result = optimize.minimize(
            lambda u: (u[-1], last),
            first,
            jac=True,
            method="SLSQP",
            bounds=limits,
            constraints={"type": "ineq", "fun": lambda u: parts(u[None])[0], "jac": jacobian},
            options={"maxiter": _ITERATIONS, "ftol": 1e-4},
        )
    return theta_at(np.nan_to_num(result.x)[None])
