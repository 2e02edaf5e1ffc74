"""A Gaussian process, for builds with few labels. It knows its own error, so none is held out."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, positive
from sbi_rui.core.errors import InputError
from sbi_rui.surrogates.base import Fitted, TrainingSet
from sbi_rui.surrogates.trend import Bowl, Trend

__all__ = ["GP", "FittedProcess"]

_MOST_LABELS = 1500  # a prediction's variance takes their square
_TUNED_ON, _OF_THOSE_FAR = 220, 60  # labels that choose the kernel
_MOST_AXES = 10  # of a fingerprint, whose principal components soon vanish
_AMPLITUDE = 1.0  # of asinh of the score. More extrapolates too far, into false islands.
_ABOVE = 0.5  # a label far over a curved trend is lowered to this, which can only widen the set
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

    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> "FittedProcess":
        if training_set.indicator:
            raise InputError("The surrogate 'gp' needs the scores: use target='score'.")
        rng = np.random.default_rng(training_set.seed)
        nearest = abs(training_set.y).argsort(kind="stable")

        def subsample(count: int, farthest: int) -> Array:
            """The farthest from the boundary, so that the kernel suits them, and others by lot."""
            rest, far = np.split(nearest, [max(len(nearest) - farthest, 0)])
            return np.r_[far, rng.permutation(rest)[: count - farthest]]

        kept = subsample(_MOST_LABELS, _OF_THOSE_FAR)
        axes, trend = np.eye(training_set.x.shape[1]), None
        if training_set.is_fingerprint:
            near = training_set.x[nearest[: max(len(nearest) // 2, 2)]]
            axes = np.linalg.svd(near, full_matrices=False)[2][:_MOST_AXES].T
            trend = Trend.fitted(training_set.x @ axes, training_set.y, training_set.weights)
        elif training_set.has_cusp:
            trend = Trend.curved(training_set.x, training_set.y)
        x = training_set.x @ axes
        shape = trend or Bowl.fitted(x, training_set.y)
        level = shape(x)[0]
        y = (
            np.minimum(training_set.y, level.clip(1) + _ABOVE)
            if shape.is_curved
            else training_set.y
        )
        y = (y - level) / _leeway(shape, level)
        tuned = subsample(_TUNED_ON, _OF_THOSE_FAR)
        centre, unit = float(y[tuned].mean()), float(y[tuned].std() or 1.0)
        x, y = _drawn_in(x), (y - centre) / unit
        kernel = _tuned(_kernel(x.shape[1], _AMPLITUDE / unit), x[tuned], y[tuned])
        process = _process(kernel).fit(x[kept], y[kept])
        return FittedProcess(process, axes, shape, centre, unit)

    def restore(self, arrays: Mapping[str, Array]) -> "FittedProcess":
        """From `FittedProcess.arrays`. Nothing is optimised again, so no answer can drift."""
        kernel = _kernel(arrays["x"].shape[1], _AMPLITUDE).clone_with_theta(arrays["kernel"])
        kind = Trend if "trend/root" in arrays else Bowl
        trend = kind(*(arrays[f"trend/{field.name}"] for field in fields(kind)))
        process = _process(kernel).fit(arrays["x"], arrays["y"])
        return FittedProcess(process, arrays["axes"], trend, *arrays["scale"])


@dataclass
class FittedProcess:
    process: Any
    axes: Array
    trend: Trend | Bowl
    centre: float
    unit: float

    def arrays(self) -> dict[str, Array]:
        process = self.process
        return {
            f"trend/{name}": np.asarray(array) for name, array in asdict(self.trend).items()
        } | {
            "kernel": process.kernel_.theta,
            "x": process.X_train_,
            "y": process.y_train_,
            "axes": self.axes,
            "scale": np.array([self.centre, self.unit]),
        }

    def predict(self, x: Array) -> Array:
        x = x @ self.axes
        mean = self.centre + self.unit * self.process.predict(_drawn_in(x))
        level = self.trend(x)[0]
        return level + mean * _leeway(self.trend, level)

    def predict_with_sd(self, x: Array) -> Array:
        """(2, B)."""
        predictions = []
        for chunk in np.array_split(x @ self.axes, 1 + len(x) // _CHUNK):
            mean, sd = self.process.predict(_drawn_in(chunk), return_std=True)
            level, doubt = self.trend(chunk)
            mean, sd = _leeway(self.trend, level) * [self.centre + self.unit * mean, self.unit * sd]
            predictions.append([level + mean, np.hypot(sd, doubt)])
        return np.hstack(predictions)

    def covariance(self, x: Array) -> Array:
        """(B, B), of the process's own errors."""
        x = x @ self.axes
        scale = self.unit * _leeway(self.trend, self.trend(x)[0])
        return self.process.predict(_drawn_in(x), return_cov=True)[1] * np.outer(scale, scale)


def _leeway(trend: Trend | Bowl, level: Array) -> Array:
    """The scale of a residual. A curved trend is fitted near the set, and errs more further out."""
    return np.hypot(1, level.clip(0) * trend.is_curved)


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


def _process(kernel: Any) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor

    return GaussianProcessRegressor(kernel, alpha=1e-9, optimizer=None)


def _tuned(kernel: Any, x: Array, y: Array) -> Any:
    """The kernel after a brief ascent of the marginal likelihood."""
    from scipy.optimize import minimize

    likelihood = _process(kernel).fit(x, y).log_marginal_likelihood
    # The first step is the whole gradient. Unscaled, it leaps to a kernel that calls all noise.
    scale = -np.linalg.norm(likelihood(kernel.theta, eval_gradient=True)[1]).clip(1)
    optimum = minimize(
        lambda log_parameters: tuple(
            part / scale for part in likelihood(log_parameters, eval_gradient=True)
        ),
        kernel.theta,
        jac=True,
        method="L-BFGS-B",
        bounds=kernel.bounds,
        options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-5},
    )
    return kernel.clone_with_theta(optimum.x)
