"""Regressions: the density of y given x. Inside, a row is the covariates followed by y."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.arrays import Array
from sbi_rui.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.bernoulli import require_binary
from sbi_rui.models.normal import LOG_ROOT_2PI, normal_power_integral
from sbi_rui.models.parameters import ABOVE_ZERO, Layout, Parameter, suffixed
from sbi_rui.models.poisson import Poisson
from sbi_rui.models.sample import Sample, as_rows, require_counts
from sbi_rui.spaces import Space

__all__ = ["LinearRegression", "LogisticRegression", "PoissonRegression", "Regression"]


class Regression(Model):
    """θ = (`intercept`, one coefficient a column, …). The data are the pair `(X, y)`.

    A DataFrame's columns name the coefficients; otherwise they are `coef_1`, `coef_2`, ….
    `coef` bounds them all, and `intercept=0` leaves the intercept out.
    """

    divergences = ("kl", "density_power")
    layout: Layout

    def __init__(self, intercept: Any = None, coef: Any = None) -> None:
        super().__init__(intercept=intercept, coef=coef)
        self.columns: list[str] | None = None

    @abstractmethod
    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        """The weights and residuals of one step of iteratively reweighted least squares."""

    def _extras(self) -> list[Parameter]:
        return []

    def bound_to(self, data: Any) -> "Regression":
        covariates = _pair(data)[0]
        labels = list(getattr(covariates, "columns", [getattr(covariates, "name", None)]))
        if not all(isinstance(label, str) for label in labels):
            if self.columns is not None:
                return self
            labels = suffixed("coef", np.atleast_2d(as_rows(covariates, None).T).shape[0])
        return self.with_columns(labels)

    def with_columns(self, columns: list[str]) -> "Regression":
        if len(set(columns)) < len(columns):
            raise InputError("Two columns of X have the same name.")
        bound = copy.copy(self)
        bound.columns = columns
        bound.layout = Layout(
            Parameter("intercept", self.settings["intercept"], ["intercept"]),
            Parameter("coef", self.settings["coef"], columns),
            *self._extras(),
        )
        return bound

    def read(self, data: Any) -> Array:
        covariates, response = _pair(data)
        x, y = as_rows(covariates, len(self.columns) if self.columns else None), as_rows(response)
        if len(x) != len(y):
            raise InputError(f"X has {len(x)} rows, but y has {len(y)}.")
        return np.column_stack([x, y])

    def present(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, :-1], rows[:, -1]

    def outcomes(self, sample: Sample) -> Sample:
        return Sample.tally(sample.rows[:, -1], sample.counts)

    def _predictor(self, theta: Tensor, x: Tensor) -> Tensor:
        intercept, coef = self.layout.unpack(theta)[:2]
        return torch.addmm(intercept, coef, x[:, :-1].T)

    def _least_squares(self, sample: Sample, weights: Array) -> tuple[Array, Array]:
        """Reweighted least squares: (intercept, coefficients), and their spread for one row."""
        design = np.column_stack([np.ones(len(weights)), sample.rows[:, :-1]])
        y, fixed = sample.rows[:, -1], self.layout.fixed
        names = ["intercept"] + ["coef"] * (design.shape[1] - 1)
        free = np.array([name not in fixed for name in names])
        estimate = np.array([fixed.get(name, 0.0) for name in names])
        basis, determined = _whitening(design[:, free], weights)
        scaled = design[:, free] @ basis * determined
        ridge = 1e-12 * np.eye(free.sum())  # keeps collinear columns and separated classes finite
        for _ in range(100):
            working, residual = self._working(design @ estimate, y)
            weighted = scaled.T * weights * working
            step = np.linalg.solve(weighted @ scaled + ridge, weighted @ residual)
            reach = abs(scaled @ step).max()
            estimate[free] += basis @ step / (max(1, reach / 3) if self.discrete else 1)
            if reach < 1e-8 or not self.discrete:
                break
        spread = np.zeros(len(names))
        spread[free] = np.linalg.norm(basis, axis=1)
        return estimate, spread

    def whitened(self, sample: Sample) -> tuple[Sample, Callable[[Array], Array]]:
        """The sample with uncorrelated unit covariates, and the way back for θ fitted to it.

        An optimiser then meets no narrow valley. Bounds on θ would not survive the change.
        """
        intercept, (x, y) = self.settings["intercept"], self.present(sample.rows)
        free = intercept is None
        if self.settings["coef"] is not None or not (free or "intercept" in self.layout.fixed):
            return sample, lambda theta: theta
        centre = free * (sample.weights @ x)
        basis, determined = _whitening(x, sample.weights, centre)
        basis, coef = basis * determined, slice(free, free + len(centre))

        def restore(theta: Array) -> Array:
            theta = theta.copy()
            theta[:, coef] = theta[:, coef] @ basis.T
            theta[:, 0] -= theta[:, coef] @ centre
            return theta

        return Sample.tally(np.column_stack([(x - centre) @ basis, y]), sample.counts), restore

    def cautions(self, sample: Sample) -> list[str]:
        x = self.present(sample.rows)[0]
        if "intercept" not in self.layout.fixed:
            x = np.column_stack([np.ones(len(x)), x])
        if "coef" in self.layout.fixed or _whitening(x, sample.weights)[1].all():
            return []
        return [
            "The covariates of the test rows are collinear, so the data may not bound some "
            "coefficients. Drop a constant or redundant column."
        ]

    def _windows(self, sample: Sample) -> dict[str, Any]:
        estimate, spread = self._least_squares(sample, sample.weights)
        unit = 1.0 if self.discrete else self.outcomes(sample).sd or 1.0
        return _around(estimate, 6 * unit * spread + abs(estimate))

    def space_for(self, sample: Sample | None) -> Space:
        if self.columns is None:
            raise InputError("A regression's parameters come from the data: use the test's space.")
        return self.layout.space(None if sample is None else self._windows(sample))

    def _estimate(self, sample: Sample, weights: Array) -> dict[str, Any]:
        estimate = self._least_squares(sample, weights)[0]
        return {"intercept": estimate[:1], "coef": estimate[1:]}

    def maximum_likelihood(self, sample: Sample) -> Array:
        return self.layout.pack(**self._estimate(sample, sample.weights))[0]

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """A fit to the rows that fit best, which outliers do not drag, and a fit to all."""
        guesses, rows = [self.maximum_likelihood(sample)], torch.tensor(sample.rows)
        for _ in range(4):
            likelihood = self.log_density(torch.tensor(guesses[-1][None]), rows)
            kept = sample.weights * (likelihood[0] >= likelihood.nanmedian()).numpy()
            kept += 1e-9 * sample.weights
            guesses.append(self.layout.pack(**self._estimate(sample, kept / kept.sum()))[0])
        return np.array([guesses[-1], guesses[0]])


class LinearRegression(Regression):
    """y given x is N(`intercept` + x · coefficients, `sd`²)."""

    def __init__(self, intercept: Any = None, coef: Any = None, sd: Any = None) -> None:
        super().__init__(intercept, coef)
        self.settings["sd"] = sd

    def _extras(self) -> list[Parameter]:
        return [Parameter("sd", self.settings["sd"], ["sd"], ABOVE_ZERO)]

    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        return np.ones_like(y), y - predictor

    def _estimate(self, sample: Sample, weights: Array) -> dict[str, Any]:
        fit = super()._estimate(sample, weights)
        x, y = self.present(sample.rows)
        sd = np.sqrt(weights @ (y - fit["intercept"] - x @ fit["coef"]) ** 2)
        return fit | {"sd": max(sd, 1e-9 * (self.outcomes(sample).sd or 1.0))}

    def _windows(self, sample: Sample) -> dict[str, Any]:
        sd = self._estimate(sample, sample.weights)["sd"]
        return super()._windows(sample) | {"sd": (1e-4 * sd, 10 * sd)}

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        sd = self.layout.unpack(theta)[2]
        squares = self._predictor(theta, x).sub_(x[:, -1].contiguous()).square_()
        return squares.mul_(-0.5 / sd**2).sub_(sd.log() + LOG_ROOT_2PI)

    def peak(self, theta: Tensor) -> Tensor:
        return (-self.layout.unpack(theta)[2].log() - LOG_ROOT_2PI).exp()

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self.peak(theta).log(), beta)


class PoissonRegression(Regression):
    """y given x is Poisson with log rate `intercept` + x · coefficients."""

    discrete = True
    likelihood_note = (
        "Far outside the search window one row's huge rate can dominate the terms, and the exact "
        "test may accept such θ. They cannot be the projection, and the intervals leave them out."
    )

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        require_counts(rows[:, -1])
        return rows

    def likelihood_space(self, sample: Sample) -> Space:
        """A window of some tens of standard errors, which is well past the set around the fit.

        Much farther out, one row's huge rate dominates the terms, so that the studentized score
        falls to about 1 however bad the fit. Such θ are members, but cannot be the projection.
        """
        estimate, spread = self._least_squares(sample, sample.weights)
        x, y = self.present(sample.rows)
        design = np.column_stack([np.ones(len(y)), x])
        rate = np.exp((design @ estimate).clip(-30, 30))
        basis = _whitening(design[:, spread > 0], sample.weights * rate)[0]
        influence = design[:, spread > 0] @ basis @ basis.T
        variance = (sample.weights * (rate + (y - rate) ** 2)) @ influence**2  # model plus sandwich
        reach = 6 * spread + abs(estimate)
        near = (14 + 5 * np.sqrt(len(variance))) * np.sqrt(variance / sample.size)
        reach[spread > 0] = np.minimum(reach[spread > 0], near)
        return self.layout.space(_around(estimate, reach))

    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        rate = np.exp(predictor.clip(-30, 30))
        return rate, y / rate - 1

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        log_rate, y = self._predictor(theta, x).clamp_(max=300), x[:, -1].contiguous()
        rate = log_rate.exp()
        return log_rate.mul_(y).sub_(rate).sub_(torch.lgamma(y + 1))

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        """A cubic spline of log ∫p^(1+β) in the log rate, which is linear past both its ends."""
        log_rate, table = self._predictor(theta, x), _poisson_spline(beta).to(x)
        inside = log_rate.clamp(*_SPLINE_RANGE)
        knot = ((inside - _SPLINE_RANGE[0]) / _SPLINE_STEP).long().clamp_(max=table.shape[1] - 1)
        offset = inside - _SPLINE_RANGE[0] - knot.to(x) * _SPLINE_STEP
        value = table[0].take(knot)
        for row in table[1:]:
            value.mul_(offset).add_(row.take(knot))
        return value.sub_((log_rate - _SPLINE_RANGE[1]).clamp_(min=0), alpha=beta / 2).exp_()


class LogisticRegression(Regression):
    """y given x is 1 with log odds `intercept` + x · coefficients, and otherwise 0."""

    discrete = True

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        require_binary(rows[:, -1])
        return rows

    def _working(self, predictor: Array, y: Array) -> tuple[Array, Array]:
        prob = 1 / (1 + np.exp(-predictor.clip(-30, 30)))
        return prob * (1 - prob), (y - prob) / (prob * (1 - prob))

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(self._predictor(theta, x).mul_(2 * x[:, -1] - 1))

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        prob = self._predictor(theta, x).sigmoid_()
        return prob ** (1 + beta) + (1 - prob) ** (1 + beta)


_SPLINE_RANGE, _SPLINE_STEP = (-30.0, 15.0), 0.025


@cache
def _poisson_spline(beta: float) -> Tensor:
    from scipy.interpolate import CubicSpline

    log_rate = np.arange(_SPLINE_RANGE[0], _SPLINE_RANGE[1] + _SPLINE_STEP / 2, _SPLINE_STEP)
    model, rate = Poisson(), torch.tensor(np.exp(log_rate)[:, None])
    nodes, masses = model.masses(rate)
    integral = (masses * model.density(rate, nodes) ** beta).sum(dim=1)
    return torch.tensor(CubicSpline(log_rate, integral.log().numpy()).c)


def _whitening(x: Array, weights: Array, centre: Array | float = 0.0) -> tuple[Array, Array]:
    """A square B for which (x − centre) B has orthonormal columns, and which of them x determines.

    The normal equations would square the condition number, and lose a covariate such as a date.
    """
    size = np.sqrt(weights @ x**2)
    size[size == 0] = 1
    scaled = np.sqrt(weights)[:, None] * (x - centre) / size
    padding = np.zeros((len(size), len(size)))  # for fewer rows than columns
    _, lengths, axes = np.linalg.svd(np.vstack([scaled, padding]), full_matrices=False)
    determined = lengths > 1e-12
    return axes.T / np.where(determined, lengths, 1e-3) / size[:, None], determined


def _around(estimate: Array, reach: Array) -> dict[str, Any]:
    lower, upper = estimate - reach, estimate + reach
    return {"intercept": (lower[0], upper[0]), "coef": (lower[1:], upper[1:])}


def _pair(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("A regression takes the pair (X, y). In the command, set data.response.")
    return data[0], data[1]
