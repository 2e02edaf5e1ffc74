"""Rough shapes of a score, for a Gaussian process to correct.

In a split test's fingerprint x, the mean of the terms is nearly linear and their variance nearly
quadratic. With a 1 before x,

    score = aᵀx/|Ux| + c,

for a triangular U. That has the score's cusp at the pilot, which no smooth kernel can follow.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Bowl", "Trend"]

_LABELS_A_PARAMETER = 1.5
_RIDGE = 1e-4  # holds what the labels leave open, such as the common scale of a and U
_ROBUST = 0.1  # a larger residual counts only linearly
_EVALUATIONS = 150
_CUSP = 0.1  # a first guess at its width, beside the set's


@dataclass(frozen=True)
class Trend:
    """It predicts asinh of the score, from as many of the first features as `origin` has."""

    origin: Array
    parameters: Array
    root: Array  # of their covariance

    @classmethod
    def fitted(cls, x: Array, y: Array, weights: Array) -> "Trend | None":
        """The first label is the pilot's. The fit takes as many features as the labels allow."""
        from scipy.optimize import least_squares

        sizes = np.arange(3, x.shape[1] + 2)
        affordable = _LABELS_A_PARAMETER * (sizes + 1) * (sizes + 2) / 2 <= len(y)
        if not (size := sizes[affordable].max(initial=0)):
            return None
        ones, level, upper = _with_ones(x - x[0], size), np.sinh(y[0]), np.eye(size)
        upper[0, 0] = _CUSP
        directions = ones / np.linalg.norm(ones @ upper, axis=1, keepdims=True)
        given = weights[:, None] * directions[:, 1:], weights * (np.sinh(y.clip(max=2)) - level)
        start = np.r_[level, 0, np.linalg.lstsq(*given)[0], upper[np.triu_indices(size)]]
        fit = least_squares(
            _residuals,
            start,
            partial(_residuals, slopes=True),
            loss="soft_l1",
            f_scale=_ROBUST,
            max_nfev=_EVALUATIONS,
            args=(ones, y, weights, start),
        )
        noise = np.sqrt(2 * fit.cost / max(len(y) - len(start), 1))
        _, lengths, axes = np.linalg.svd(fit.jac, full_matrices=False)
        return cls(x[0, : size - 1], fit.x, noise * axes.T / lengths.clip(_RIDGE))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The prediction, and its standard deviation."""
        ones = _with_ones(x[:, : len(self.origin)] - self.origin, len(self.origin) + 1)
        value, slopes = _predicted(self.parameters, ones)
        return value, np.linalg.norm(slopes @ self.root, axis=1).clip(max=1)


@dataclass(frozen=True)
class Bowl:
    """For any score: it rises with the distance from the set. Without that, all that lies far from
    every label would be as likely to be in the set as not."""

    coefficients: Array

    @classmethod
    def fitted(cls, x: Array, y: Array) -> "Bowl":
        found = np.linalg.lstsq(_radial(x), y)[0]
        return cls(found if found[1] > 0 else np.array([y.mean(), 0]))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return _radial(x) @ self.coefficients, np.zeros(len(x))


def _radial(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), np.log1p(np.square(x).mean(axis=1))])


def _with_ones(x: Array, size: int) -> Array:
    return np.column_stack([np.ones(len(x)), x[:, : size - 1]])


def _unpacked(parameters: Array, size: int) -> tuple[float, Array, Array]:
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = parameters[1 + size :]
    return parameters[0], parameters[1 : 1 + size], upper


def _predicted(parameters: Array, x: Array) -> tuple[Array, Array]:
    """asinh of the score, and its slopes in the parameters."""
    (level, a, upper), (i, j) = _unpacked(parameters, x.shape[1]), np.triu_indices(x.shape[1])
    pushed = x @ upper.T
    length = np.linalg.norm(pushed, axis=1, keepdims=True) + 1e-12
    ratio = x @ a[:, None] / length
    slopes = np.hstack(
        [np.ones_like(ratio), x / length, -ratio / length**2 * pushed[:, i] * x[:, j]]
    )
    return np.arcsinh(level + ratio)[:, 0], slopes / np.hypot(1, level + ratio)


def _residuals(
    parameters: Array, x: Array, y: Array, weights: Array, start: Array, slopes: bool = False
) -> Array:
    value, jacobian = _predicted(parameters, x)
    if slopes:
        return np.vstack([weights[:, None] * jacobian, _RIDGE * np.eye(len(start))])
    return np.r_[weights * (value - y), _RIDGE * (parameters - start)]
