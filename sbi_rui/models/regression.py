"""What regressions share. They model y given x; inside, a row is the covariates followed by y."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.parameters import Layout, Parameter, suffixed
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.slopes import unit_of
from sbi_rui.spaces import Space

__all__ = ["Regression", "whitening"]

# Planes through a few random rows each. With 5 coefficients and 30% bad rows, one of 200 is almost
# surely clean. With many more coefficients the other cores must do.
_ELEMENTAL_FITS = 200
_INLIER = 4.0  # median absolute residuals, which is 2.7 sd of normal errors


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

    def _linearised(self, y: Array) -> Array | None:
        """The response on the predictor's scale, if a single row says much about that."""
        return None

    @abstractmethod
    def row_slopes(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        """The slope of log p in the predictor, and then in each free extra parameter: (B, n)."""

    @abstractmethod
    def row_moments(
        self, theta: Tensor, x: Tensor, power: float
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """∫p^(1+γ) for each row, and the same times each of those slopes and their squares.

        The slopes must be uncorrelated under p^(1+γ).
        """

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

    def free_design(self, rows: Any) -> Any:
        """The columns that the free intercept and coefficients multiply, for NumPy or torch."""
        design = rows[:, [-1, *range(rows.shape[1] - 1)]]
        design[:, 0] = 1
        names = ["intercept"] + ["coef"] * (design.shape[1] - 1)
        return design[:, [k for k, name in enumerate(names) if name not in self.layout.fixed]]

    def axes(self, sample: Sample) -> Array:
        """Steps that move the predictor by one unit, in uncorrelated ways."""
        unit = 1.0 if self.discrete else unit_of(sample.rows[:, -1], sample)
        design, axes = (
            self.free_design(sample.rows),
            unit * np.eye(len(self.space_for(sample).names)),
        )
        if free := design.shape[1]:
            axes[:free, :free] = unit * whitening(design, sample.weights)[0]
        return axes

    def why_not_smooth(self, theta: Tensor) -> None:
        """A regression gives `row_slopes` and `row_moments` in place of `slopes` and `moments`."""

    def _least_squares(self, sample: Sample, weights: Array) -> tuple[Array, Array]:
        """Reweighted least squares: (intercept, coefficients), and their spread for one row."""
        design = np.column_stack([np.ones(len(weights)), sample.rows[:, :-1]])
        y, fixed = sample.rows[:, -1], self.layout.fixed
        names = ["intercept"] + ["coef"] * (design.shape[1] - 1)
        free = np.array([name not in fixed for name in names])
        estimate = np.array([fixed.get(name, 0.0) for name in names])
        basis, determined = whitening(design[:, free], weights)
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

    def whitener(
        self, sample: Sample
    ) -> tuple[Callable[[Sample], Sample], Callable[[Array], Array]]:
        """A change that makes this sample's covariates uncorrelated units, and the way back for θ.

        An optimiser then meets no narrow valley. Bounds on θ would not survive the change.
        """
        intercept, x = self.settings["intercept"], self.present(sample.rows)[0]
        free = intercept is None
        if self.settings["coef"] is not None or not (free or "intercept" in self.layout.fixed):
            return lambda rows: rows, lambda theta: theta
        centre = free * (sample.weights @ x)
        basis, determined = whitening(x, sample.weights, centre)
        basis, coef = basis * determined, slice(free, free + len(centre))

        def whiten(rows: Sample) -> Sample:
            x, y = self.present(rows.rows)
            return Sample.tally(np.column_stack([(x - centre) @ basis, y]), rows.counts)

        def restore(theta: Array) -> Array:
            theta = theta.copy()
            theta[:, coef] = theta[:, coef] @ basis.T
            theta[:, 0] -= theta[:, coef] @ centre
            return theta

        return whiten, restore

    def cautions(self, sample: Sample) -> list[str]:
        x = self.present(sample.rows)[0]
        if "intercept" not in self.layout.fixed:
            x = np.column_stack([np.ones(len(x)), x])
        if "coef" in self.layout.fixed or whitening(x, sample.weights)[1].all():
            return []
        return [
            "The covariates of the test rows are collinear, so the data may not bound some "
            "coefficients. Drop a constant or redundant column."
        ]

    def _windows(self, sample: Sample) -> dict[str, Any]:
        estimate, spread = self._least_squares(sample, sample.weights)
        unit = 1.0 if self.discrete else self.outcomes(sample).sd or 1.0
        reach = 6 * unit * spread + abs(estimate)
        lower, upper = estimate - reach, estimate + reach
        return {"intercept": (lower[0], upper[0]), "coef": (lower[1:], upper[1:])}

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

    def cores(self, sample: Sample, rng: np.random.Generator) -> list[Sample]:
        """Also the rows with central covariates, and those near a least-median plane.

        Residuals from least squares cannot expose bad covariates, which pull the fit to themselves.
        """
        cores, width = super().cores(sample, rng), sample.rows.shape[1]
        distance = np.linalg.norm(sample.remoteness()[:, :-1], axis=1)
        subsets = [distance <= np.quantile(distance, 0.6)]
        if (y := self._linearised(sample.rows[:, -1])) is not None:
            planes = self._elemental_fits(sample, _ELEMENTAL_FITS, rng)
            misses = abs(y - planes[:, :1] - planes[:, 1:] @ sample.rows[:, :-1].T)
            typical = np.median(misses, axis=1)
            subsets.append(misses[typical.argmin()] <= _INLIER * typical.min())
        return cores + [
            sample.where(kept) for kept in subsets if 2 * width < kept.sum() < len(kept)
        ]

    def _elemental_fits(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """(intercept, coefficients) of planes that each pass through a few random rows."""
        width = sample.rows.shape[1]
        rows = sample.quantiles(rng.random((count, width)))
        centre, unit = sample.mean[:-1], np.where(sample.sd > 0, sample.sd, 1)[:-1]
        design = np.concatenate([np.ones((count, width, 1)), (rows[..., :-1] - centre) / unit], 2)
        planes = (np.linalg.pinv(design) @ self._linearised(rows[..., -1:]))[..., 0]
        coef = planes[:, 1:] / unit
        return np.column_stack([planes[:, 0] - coef @ centre, coef])

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """θ far along directions that the rows do not determine, and θ steepened toward a step."""
        theta = near[rng.integers(len(near), size=count)]
        design = self.free_design(sample.rows)
        if not (free := design.shape[1]):
            return near[:0]
        basis, determined = whitening(design, sample.weights)
        reach = 10 ** rng.uniform(0, 6, (count, 1))
        if not determined.all():
            unit = 1.0 if self.discrete else self.outcomes(sample).spread
            steps = rng.standard_normal((count, (~determined).sum())) @ basis[:, ~determined].T
            theta[:, :free] += unit * reach * steps
        elif self.discrete:
            theta[:, :free] *= np.where(rng.random((count, 1)) < 0.5, reach, reach**0.2)
        else:
            return near[:0]
        return theta


def whitening(x: Array, weights: Array, centre: Array | float = 0.0) -> tuple[Array, Array]:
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


def _pair(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("A regression takes the pair (X, y). In the command, set data.response.")
    return data[0], data[1]
