"""Nelder and Mead's method, for a loss whose jumps or creases would mislead a gradient."""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.minimise import Loss

__all__ = ["nelder_mead", "polished"]

_SIMPLICES = 0.3, 0.03, 0.003  # in standard errors
_PROBES = 200


def nelder_mead(loss: Loss, starts: Array) -> tuple[Array, Array]:
    """On [0, 1]^P from each start, as for a simulator."""
    from scipy.optimize import minimize

    z, value = starts.copy(), loss(starts, np.arange(len(starts)))
    width = starts.shape[1]
    for k in range(len(z)):
        simplex = np.vstack([z[k], z[k] + np.diag(np.where(z[k] < 0.5, 0.1, -0.1))])
        descent = minimize(
            lambda point, k=k: loss(point[None], np.array([k]))[0],
            z[k],
            method="Nelder-Mead",
            bounds=[(0, 1)] * width,
            options={"initial_simplex": simplex, "maxfev": 100 * width, "fatol": 1e-7},
        )
        z[k], value[k] = descent.x, descent.fun
    return z, value


def polished(
    loss: Callable[[Array], Array], fit: Array, steps: Array, rng: np.random.Generator
) -> Array:
    """A fit, moved along any crease for as long as some random step gains. The `steps`, in rows,
    are about a standard error long."""
    from scipy.optimize import minimize

    def loss_at(z: Array) -> float:
        return float(np.nan_to_num(loss((fit + z @ steps)[None])[0], nan=1e300))

    z = np.zeros(len(steps))
    for size in _SIMPLICES:
        probes = rng.normal(size=(_PROBES, len(z))) * np.geomspace(1e-5, size, _PROBES)[:, None]
        if not (loss(fit + (z + probes) @ steps) < loss_at(z) - 1e-7).any():
            break
        simplex = np.vstack([z, z + size * np.eye(len(z))])
        options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-6, "adaptive": len(z) > 2}
        z = minimize(loss_at, z, method="Nelder-Mead", options=options | {"maxfev": 80 * len(z)}).x
    return fit + z @ steps
