"""Rough shapes of a score, for a Gaussian process to correct.

In a split test's fingerprint x, the mean of the terms is nearly linear and their variance nearly
quadratic. With a 1 before x,

    score = aᵀx/|Ux| + c,

for a triangular U. That has the score's cusp at the pilot, which no smooth kernel can follow. In θ
itself the mean is curved, so there a further |Lx|² is added to aᵀx, with x measured from the pilot.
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
_MISFIT = 0.15  # the mean error at which a curved fit is given up
_NEAR = 0.3  # higher labels count less in a curved fit, or it gives up the cusp to suit them


@dataclass(frozen=True)
class Trend:
    """It predicts asinh of the score, from as many of the first features as `origin` has."""

    origin: Array
    parameters: Array
    root: Array  # of their covariance

    @classmethod
    def fitted(cls, x: Array, y: Array, weights: Array) -> "Trend | None":
        """The first label is the pilot's. The fit takes as many features as the labels allow."""
        sizes = range(3, x.shape[1] + 2)
        affordable = (k for k in sizes if _LABELS_A_PARAMETER * _flat_count(k) <= len(y))
        if not (size := max(affordable, default=0)):
            return None
        ones = _with_ones(x - x[0], size)
        level = np.sinh(y[0])
        upper = np.eye(size)
        upper[0, 0] = _CUSP
        directions = ones / np.linalg.norm(ones @ upper, axis=1, keepdims=True)
        columns = weights[:, None] * directions[:, 1:]
        slopes = np.linalg.lstsq(columns, weights * (np.sinh(y.clip(max=2)) - level))[0]
        start = np.r_[level, 0, slopes, upper[np.triu_indices(size)]]
        return cls._from(start, x[0, : size - 1], ones, y, weights)

    @classmethod
    def curved(cls, x: Array, y: Array) -> "Trend | None":
        """The same where x is θ. None if the labels are too few, or do not have its shape."""
        dim = x.shape[1]
        if _LABELS_A_PARAMETER * (_flat_count(dim + 1) + dim * (dim + 1) / 2) > len(y):
            return None
        ones = _with_ones(x - x[0], dim + 1)
        level = np.sinh(y[0])
        upper = np.eye(dim + 1)
        upper[0, 0] = _CUSP / 10
        length = np.linalg.norm(ones @ upper, axis=1, keepdims=True)
        weights = 1 / (1 + (y.clip(0) / _NEAR) ** 2)
        near = weights / np.cosh(y)
        columns = near[:, None] * np.hstack([ones[:, 1:] / length, length])
        *slopes, bend = np.linalg.lstsq(columns, near * (np.sinh(y.clip(max=3)) - level))[0]
        triangles = upper, np.eye(dim) * max(bend, 0.01) ** 0.5
        start = np.r_[
            level, 0, slopes, *(triangle[np.triu_indices_from(triangle)] for triangle in triangles)
        ]
        trend = cls._from(start, x[0], ones, y, weights)
        return trend if np.average(abs(trend(x)[0] - y), weights=weights) < _MISFIT else None

    @classmethod
    def _from(cls, start: Array, origin: Array, ones: Array, y: Array, weights: Array) -> "Trend":
        from scipy.optimize import least_squares

        fit = least_squares(
            _residuals,
            start,
            partial(_residuals, in_parameters=True),
            loss="soft_l1",
            f_scale=_ROBUST,
            max_nfev=_EVALUATIONS,
            args=(ones, y, weights, start),
        )
        noise = np.sqrt(2 * fit.cost / max(len(y) - len(start), 1))
        _, lengths, axes = np.linalg.svd(fit.jac, full_matrices=False)
        return cls(origin, fit.x, noise * axes.T / lengths.clip(_RIDGE))

    @property
    def is_curved(self) -> bool:
        return len(self.parameters) > _flat_count(len(self.origin) + 1)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The prediction, and its standard deviation."""
        ones = _with_ones(x[:, : len(self.origin)] - self.origin, len(self.origin) + 1)
        value, jacobian = _predicted(self.parameters, ones)
        return value, np.linalg.norm(jacobian @ self.root, axis=1).clip(max=1)


@dataclass(frozen=True)
class Bowl:
    """For any score: it rises with the distance from the set. Without that, all that lies far from
    every label would be as likely to be in the set as not."""

    coefficients: Array
    is_curved = False

    @classmethod
    def fitted(cls, x: Array, y: Array) -> "Bowl":
        coefficients = np.linalg.lstsq(_radial(x), y)[0]
        return cls(coefficients if coefficients[1] > 0 else np.array([y.mean(), 0]))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return _radial(x) @ self.coefficients, np.zeros(len(x))


def _radial(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), np.log1p(np.square(x).mean(axis=1))])


def _with_ones(x: Array, size: int) -> Array:
    return np.column_stack([np.ones(len(x)), x[:, : size - 1]])


def _flat_count(size: int) -> int:
    """How many of the parameters are c, a and U. Any others are L."""
    return (size + 1) * (size + 2) // 2


def _squared(entries: Array, x: Array) -> tuple[Array, Array]:
    """|Ux|² for the triangle with these entries, and its jacobian in them."""
    upper, (i, j) = np.zeros((x.shape[1],) * 2), np.triu_indices(x.shape[1])
    upper[i, j] = entries
    pushed = x @ upper.T
    return np.square(pushed).sum(axis=1, keepdims=True), 2 * pushed[:, i] * x[:, j]


def _predicted(parameters: Array, x: Array) -> tuple[Array, Array]:
    """asinh of the score, and its jacobian in the parameters."""
    size = x.shape[1]
    level, a, upper, bend = np.split(parameters, [1, 1 + size, _flat_count(size)])
    square, in_upper = _squared(upper, x)
    rise, in_bend = _squared(bend, x[:, 1:]) if len(bend) else (0, x[:, :0])
    length = np.sqrt(square) + 1e-12
    ratio = (x @ a[:, None] + rise) / length
    jacobian = np.hstack([length, x, -ratio / (2 * length) * in_upper, in_bend]) / length
    return np.arcsinh(level + ratio)[:, 0], jacobian / np.hypot(1, level + ratio)


def _residuals(
    parameters: Array, x: Array, y: Array, weights: Array, start: Array, in_parameters: bool = False
) -> Array:
    value, jacobian = _predicted(parameters, x)
    if in_parameters:
        return np.vstack([weights[:, None] * jacobian, _RIDGE * np.eye(len(start))])
    return np.r_[weights * (value - y), _RIDGE * (parameters - start)]
