"""A Gaussian process, for builds with few labels. It knows its own error, so none is held out."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, positive
from sbi_rui.core.errors import InputError
from sbi_rui.surrogates.base import Fitted, Lesson
from sbi_rui.surrogates.trend import Bowl, Trend

__all__ = ["GP"]

_MOST_LABELS = 1500  # a prediction's variance takes their square
_TUNED_ON, _OF_THOSE_FAR = 220, 60  # labels that choose the kernel
_MOST_AXES = 10  # of a fingerprint, whose principal components soon vanish
_AMPLITUDE = 1.0  # of asinh of the score. More extrapolates wildly, into false islands.
_ITERATIONS = 25
_CHUNK = 1024


@dataclass
class GP:
    """scikit-learn's, with a Matérn 5/2 kernel and a length for each input.

    The set is cut `width` standard deviations outward. Those are first rescaled by how far the last
    batches of labels lay from their predictions.
    """

    width: float = 2.2

    def __post_init__(self) -> None:
        self.width = positive(self.width, "width")

    def learn(self, lesson: Lesson, previous: Fitted | None) -> "FittedProcess":
        if lesson.indicator:
            raise InputError("The surrogate 'gp' needs the scores: use target='score'.")
        rng, nearest = np.random.default_rng(lesson.seed), abs(lesson.y).argsort(kind="stable")

        def some(count: int, farthest: int) -> Array:
            """The farthest from the boundary, so that the kernel suits them, and others by lot."""
            rest, far = np.split(nearest, [max(len(nearest) - farthest, 0)])
            return np.r_[far, rng.permutation(rest)[: count - farthest]]

        kept = some(_MOST_LABELS, _OF_THOSE_FAR)
        axes, trend = np.eye(lesson.x.shape[1]), None
        if lesson.is_fingerprint:
            near = lesson.x[nearest[: max(len(nearest) // 2, 2)]]
            axes = np.linalg.svd(near, full_matrices=False)[2][:_MOST_AXES].T
            trend = Trend.fitted(lesson.x @ axes, lesson.y, lesson.weights)
        x = lesson.x @ axes
        shape = trend or Bowl.fitted(x, lesson.y)
        y = lesson.y - shape(x)[0]
        tuned = some(_TUNED_ON, _OF_THOSE_FAR)
        centre, unit = float(y[tuned].mean()), float(y[tuned].std() or 1.0)
        x, y = _drawn_in(x), (y - centre) / unit
        with (
            warnings.catch_warnings()
        ):  # a length at its bound is only an input that matters little
            warnings.filterwarnings("ignore", module="sklearn")
            kernel = (
                _process(_kernel(x.shape[1], _AMPLITUDE / unit), _briefly)
                .fit(x[tuned], y[tuned])
                .kernel_
            )
        process = _process(kernel, None).fit(x[kept], y[kept])
        return FittedProcess(process, axes, shape, centre, unit)


@dataclass
class FittedProcess:
    process: Any
    axes: Array
    trend: Trend | Bowl
    centre: float
    unit: float

    def predict(self, x: Array) -> Array:
        x = x @ self.axes
        mean = self.centre + self.unit * self.process.predict(_drawn_in(x))
        return mean + self.trend(x)[0]

    def predict_with_sd(self, x: Array) -> Array:
        """(2, B)."""
        found = []
        for part in np.array_split(x @ self.axes, 1 + len(x) // _CHUNK):
            mean, sd = self.process.predict(_drawn_in(part), return_std=True)
            level, doubt = self.trend(part)
            found.append([self.centre + self.unit * mean + level, np.hypot(self.unit * sd, doubt)])
        return np.hstack(found)


def _drawn_in(x: Array) -> Array:
    """Far points come in along their rays, since the score's logarithm varies ever more slowly."""
    radius = np.linalg.norm(x, axis=1, keepdims=True) / (2 * x.shape[1] ** 0.5) + 1e-12
    return x * np.arcsinh(radius) / radius


def _kernel(inputs: int, most_sd: float) -> Any:
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    shape = Matern(np.full(inputs, 3.0 * inputs**0.5), (0.3, 300), nu=2.5)
    return ConstantKernel(min(3, most_sd**2), (1e-6, most_sd**2 + 1e-5)) * shape + WhiteKernel(
        1e-5, (1e-8, 1)
    )


def _process(kernel: Any, optimiser: Callable[..., Any] | None) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor

    return GaussianProcessRegressor(kernel, alpha=1e-9, optimizer=optimiser)


def _briefly(loss: Callable[..., Any], start: Array, bounds: Array) -> tuple[Array, float]:
    from scipy.optimize import minimize

    # The first step is the whole gradient. Unscaled, it leaps to a kernel that calls all noise.
    scale = max(np.linalg.norm(loss(start)[1]), 1)
    found = minimize(
        lambda at: tuple(part / scale for part in loss(at)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-5},
    )
    return found.x, found.fun * scale
