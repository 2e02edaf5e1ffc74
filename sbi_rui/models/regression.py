"""What regressions share. They model y given x; inside, a row is the covariates followed by y."""

import copy
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.coefficients import Coefficients, whitening
from sbi_rui.models.design.factors import Coding, Factors, Matrix, as_frame, rows_of, x_and_y
from sbi_rui.models.design.formula import INTERCEPT, Formula
from sbi_rui.models.parameters import Parameter
from sbi_rui.models.remote_rows import moved_to_fit, remote_rows
from sbi_rui.models.sample import Sample
from sbi_rui.models.separation import separated, undetermined
from sbi_rui.models.slopes import unit_of
from sbi_rui.spaces import Space

__all__ = ["Regression", "RowMoments"]

RowMoments = tuple[Tensor, list[Tensor], list[Tensor]]

# Planes through a few random rows each. With 5 coefficients and 30% bad rows, one of 200 is almost
# surely clean. With many more coefficients the other cores must do.
_ELEMENTAL_FITS = 200
_INLIER = 4.0  # median absolute residuals, which is 2.7 sd of normal errors
_LOG_ODDS_SD = 2.0  # of those that are tried for a row, since a yes or no does not fix them
_RUN_OFF = 15.0  # a fitted log rate or log odds beyond this may be a sign of separation
_CAUTIOUS_STEP = 3.0  # in any row's log rate or log odds. Longer ones are checked first.
_MODEST_OFFSET = 8.0  # up to twice this, Newton's method copes with a start at 0
_VAST_OFFSET = 30.0  # as a log, it would be an exposure of over 10¹³
_FAR_BETTER = 10.0  # in log likelihood


class Regression(Model):
    """θ = (the intercept, one coefficient a column, …).

    Args:
        intercept: Its bounds, or a number that fixes it; 0 leaves it out.
        coef: Bounds or a number for all the coefficients, or a dict of them by name.
        formula: Such as "y ~ dose * C(site) + offset(np.log(years))". The data are then one
            DataFrame. Without one they are the pair `(X, y)`, where a DataFrame's columns name the
            coefficients, and a column of words or a Categorical is a factor.
    """

    divergences = ("kl", "density_power")
    has_one_minimum = True
    may_be_overdispersed = False  # as counts may, whose variance the model ties to their mean
    coefficients: Coefficients

    def __init__(
        self, intercept: Any = None, coef: Any = None, *, formula: str | None = None
    ) -> None:
        if formula is not None and not isinstance(formula, str):
            raise InputError(f"formula must be text, such as 'y ~ x', not {formula!r}.")
        if isinstance(intercept, str):
            raise InputError(f"Give a formula by name: formula={intercept!r}.")
        coef = dict(coef) if isinstance(coef, Mapping) else coef
        super().__init__(intercept=intercept, coef=coef, formula=formula)
        self.formula = formula
        self.columns: list[str] | None = None
        self.implied: dict[str, float] = {}  # the coefficients that the formula pins
        self._coding: Coding | None = None
        self._of_the_coding: list[str] = []  # its warnings

    @abstractmethod
    def _working(self, predictor: Array, rows: Array, extra: float) -> tuple[Array, Array]:
        """The weights and residuals of one step of iteratively reweighted least squares."""

    def _linearised(self, y: Array) -> Array | None:
        """The response on the predictor's scale, if a single row says much about that."""
        return None

    def _pull(self, rows: Array) -> Array:
        """1 or −1 for a row whose likelihood rises all the way to that infinite predictor."""
        return -1.0 * (rows[:, -1] == 0) * self.discrete

    def _shrunk(self, rows: Array, leverage: Array) -> Array:
        """Responses with Firth's share of half a count each, whose fit is always finite."""
        return rows[:, -1] + leverage / 2

    def predictors(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        """The parameters of each row's law: the linear one, (B, n), and any extra one, (B, 1).

        The methods that end in `_at` take these, and may overwrite them.
        """
        linear = self.coefficients.predictor(theta, x)
        return [linear] if self._extra() is None else [linear, self.coefficients.extra(theta)]

    @property
    def predictor_blocks(self) -> list[slice]:
        """The entries of θ on which each predictor rests, leaving out a pinned extra one."""
        free = len(self.coefficients.names)
        return [slice(0, free)] + [slice(free, free + 1)] * self.coefficients.has_extra

    @property
    def positive_predictors(self) -> list[bool]:
        return [False] + [True] * self.coefficients.has_extra

    def designs(self, rows: Array) -> list[Array]:
        """For each of those blocks, the matrix that takes it to its predictor."""
        extra = [np.ones((len(rows), 1))] * self.coefficients.has_extra
        return [self.coefficients.design(rows), *extra]

    @abstractmethod
    def log_density_at(self, at: list[Tensor], x: Tensor) -> Tensor: ...

    @abstractmethod
    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor: ...

    @abstractmethod
    def row_slopes_at(self, at: list[Tensor], x: Tensor) -> list[Tensor]:
        """The slope of log p in each predictor that is not pinned: (B, n)."""

    @abstractmethod
    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        """∫p^(1+γ) for each row, the same times each of those slopes, and times their squares.

        The product of two slopes may follow the squares. Otherwise its integral is 0.
        """

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_at(self.predictors(theta, x), x)

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return self.power_integral_at(self.predictors(theta, x), beta, x)

    def row_slopes(self, theta: Tensor, x: Tensor) -> list[Tensor]:
        return self.row_slopes_at(self.predictors(theta, x), x)

    def row_moments(self, theta: Tensor, x: Tensor, power: float) -> RowMoments:
        return self.row_moments_at(self.predictors(theta, x), x, power)

    def _extra(self) -> Parameter | None:
        return None

    def _extra_window(self, sample: Sample) -> tuple[float, float] | None:
        return None

    def bound_to(self, data: Any) -> "Regression":
        return self._bound(data, is_whole=False)

    def bound_to_all(self, data: Any) -> "Regression":
        return self._bound(data, is_whole=True)

    def _bound(self, data: Any, is_whole: bool) -> "Regression":
        """A model that has met data keeps their levels, and takes a design matrix as it is."""
        if self.columns is not None:
            if self._coding is not None and self._coding.serves(data):
                return self
            frame = None if self.formula else as_frame(x_and_y(data)[0])
            is_named = frame is not None and all(isinstance(n, str) for n in frame.columns)
            if isinstance(data, tuple) if self.formula else not is_named:
                return self
        coding = self._coding_of(data, is_whole)
        return self.with_columns(coding.columns, coding.pinned, coding)

    def _coding_of(self, data: Any, is_whole: bool) -> Coding:
        if self.formula is not None:
            return Formula.of(self.formula, data, is_whole)
        if (frame := as_frame(covariates := x_and_y(data)[0])) is None:
            return Matrix.of(covariates)
        return Factors.of(frame, not np.array_equal(self.settings["intercept"], 0), is_whole)

    def with_columns(
        self,
        columns: list[str],
        implied: Mapping[str, float] | None = None,
        coding: Coding | None = None,
    ) -> "Regression":
        bound = copy.copy(self)
        bound.columns, bound.implied, bound._coding = columns, dict(implied or {}), coding  # noqa: SLF001
        if coding is not None:
            bound._of_the_coding = coding.cautions  # noqa: SLF001
        bound.coefficients = Coefficients.from_settings(
            [INTERCEPT if self.formula else "intercept", *columns],
            self.settings["intercept"],
            self.settings["coef"],
            bound.implied,
            self._extra(),
        )
        return bound

    def read(self, data: Any) -> Array:
        if self._coding is not None and self._coding.serves(data):
            return self._coding.rows(data)
        assert self.columns is not None, "the model must be bound to data first"
        return rows_of(*x_and_y(data), len(self.columns))

    def present(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, :-1], rows[:, -1]

    def outcomes(self, sample: Sample) -> Sample:
        return sample.remembered(
            "outcomes", lambda: Sample.tally(sample.rows[:, -1], sample.counts)
        )

    def _coefficients_for(self, sample: Sample) -> Array:
        def fit() -> Array:
            return self._least_squares(
                sample.rows, sample.weights, whitened=self.coefficients.whitening(sample)
            )

        return sample.remembered((self.coefficients, "least squares"), fit)

    def axes(self, sample: Sample) -> Array:
        """Steps that move the predictor by one unit, in uncorrelated ways."""
        unit = 1.0 if self.discrete else unit_of(sample.rows[:, -1], sample)
        free = len(self.coefficients.names)
        axes = unit * np.eye(free + self.coefficients.has_extra)
        axes[:free, :free] = unit * self.coefficients.whitening(sample)[0]
        return axes

    def why_not_smooth(self, theta: Tensor) -> None:
        """A regression gives `row_slopes` and `row_moments` in place of `slopes` and `moments`."""

    def _least_squares(
        self,
        rows: Array,
        weights: Array,
        extra: float = np.inf,
        start: Array | None = None,
        whitened: tuple[Array, Array] | None = None,
    ) -> Array:
        """The free coefficients, by reweighted least squares.

        Newton's method needs a start near the fit. So a vast offset is brought in by doublings.
        """
        design, offset = self.coefficients.design(rows), self.coefficients.offset(rows)
        basis, determined = whitened or whitening(design, weights)
        scaled, estimate = (
            design @ basis * determined,
            np.zeros(len(basis)) if start is None else start,
        )
        ridge = 1e-12 * np.eye(len(basis))  # keeps collinear columns and separated classes finite
        is_gradual = self.discrete and start is None
        doublings = int(np.log2(max(is_gradual * abs(offset).max() / _MODEST_OFFSET, 1)))
        for share in 2.0 ** np.arange(-doublings, 1):
            estimate = estimate * 2 if share > 2.0**-doublings else estimate
            for _ in range(100):
                predictor = design @ estimate + share * offset
                working, residual = self._working(predictor, rows, extra)
                weighted = scaled.T * weights * working
                step = np.linalg.solve(weighted @ scaled + ridge, weighted @ residual)
                length = self._step_length(predictor, scaled @ step, rows, weights, extra)
                estimate = estimate + length * basis @ step
                if abs(scaled @ step).max() < 1e-8 or not self.discrete:
                    break
        return estimate

    def _step_length(
        self, predictor: Array, change: Array, rows: Array, weights: Array, extra: float
    ) -> float:
        """The share of Newton's step to take: a cautious one, doubled while the loss falls."""
        length = 1 / max(1, abs(change).max() / _CAUTIOUS_STEP) if self.discrete else 1.0
        while length < 1:
            longer = min(2 * length, 1)
            working, residual = self._working(predictor + longer * change, rows, extra)
            if not (weights * working * residual) @ change > 0:
                break
            length = longer
        return length

    def _fitted(self, rows: Array, coefficients: Array) -> Array:
        return self.coefficients.design(rows) @ coefficients + self.coefficients.offset(rows)

    def _estimate(self, rows: Array, weights: Array) -> Array:
        """θ of the greatest weighted likelihood, without regard to bounds."""
        return self._completed(rows, weights, self._least_squares(rows, weights))

    def _completed(self, rows: Array, weights: Array, coefficients: Array) -> Array:
        """The same, given the coefficients of least squares."""
        return coefficients

    def maximum_likelihood(self, sample: Sample) -> Array:
        return self._completed(sample.rows, sample.weights, self._coefficients_for(sample).copy())

    def _runs_off(self, sample: Sample, theta: Array) -> bool:
        fitted = self._fitted(sample.rows, theta[: len(self.coefficients.names)])
        return bool((fitted * self._pull(sample.rows)).max() > _RUN_OFF)

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """Where a level's responses are all 0, the fit calls any other impossible. One such test
        row would then outweigh the rest, and no θ be rejected."""
        if not self._runs_off(sample, fit):
            return fit
        rows, design = sample.rows.copy(), self.coefficients.design(sample.rows)
        basis, determined = self.coefficients.whitening(sample)
        leverage = np.square(design @ basis * determined).sum(axis=1) / sample.size
        rows[:, -1] = self._shrunk(rows, leverage)
        finite = self._estimate(rows, sample.weights)
        return finite if self.space_for(sample).holds(finite[None], beyond_window=True)[0] else fit

    def whitener(
        self, sample: Sample
    ) -> tuple[Callable[[Sample], Sample], Callable[[Array], Array]]:
        """A change that makes this sample's covariates uncorrelated units, and the way back for θ.

        An optimiser then meets no narrow valley. Bounds would not survive the change, so it leaves
        out the columns that have some.
        """
        own = self.coefficients
        place = np.flatnonzero(own.is_free) - 1  # of each free coefficient's column; −1 has none
        changed = np.flatnonzero(own.is_unbounded & (place >= 0))
        columns, centred = place[changed], own.is_free[0] and own.is_unbounded[0]
        centre = centred * (sample.weights @ sample.rows[:, columns])
        basis, determined = whitening(sample.rows[:, columns], sample.weights, centre)
        basis = basis * determined

        def whiten(given: Sample) -> Sample:
            rows = given.rows.copy()
            rows[:, columns] = (rows[:, columns] - centre) @ basis
            return Sample.tally(rows, given.counts)

        def restore(theta: Array) -> Array:
            theta = theta.copy()
            theta[:, changed] = theta[:, changed] @ basis.T
            theta[:, 0] -= theta[:, changed] @ centre
            return theta

        return whiten, restore

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        found = self._of_the_coding + undetermined(self.coefficients, sample, rows)
        found += self._of_offsets(sample) if self.discrete else []
        if self.discrete and self._runs_off(sample, self._coefficients_for(sample)):
            found += separated(self.coefficients, sample, self._pull(sample.rows), rows)
        return found

    def _of_offsets(self, sample: Sample) -> list[str]:
        """A warning for each offset that looks like an exposure whose log was forgotten."""
        return [
            f"{name} is added as it is to the log mean or log odds, and "
            f"runs from {values.min():.4g} to {values.max():.4g}. If it is an exposure, such as a "
            f"time at risk, it needs a log: offset(np.log{name.removeprefix('offset')})."
            for j, name in enumerate(self.columns or [])
            if self.implied.get(name) == 1
            and (values := sample.rows[:, j]).min() >= 0
            and (values.max() > _VAST_OFFSET or self._prefers_log(sample, j))
        ]

    def _prefers_log(self, sample: Sample, j: int) -> bool:
        """Whether an offset that does not call itself a log would fit far better as one."""
        assert self.columns is not None
        if re.search("log|ln", self.columns[j], re.IGNORECASE) or not sample.rows[:, j].all():
            return False
        logged = sample.rows.copy()
        logged[:, j] = np.log(logged[:, j])

        def likelihood(rows: Array) -> float:
            fit = torch.tensor(self._estimate(rows, sample.weights)[None])
            return float(self.log_density(fit, torch.tensor(rows))[0].numpy() @ sample.counts)

        return likelihood(logged) > likelihood(sample.rows) + _FAR_BETTER

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return self.coefficients.given_bounds

    def space_for(self, sample: Sample | None) -> Space:
        if self.columns is None:
            raise InputError("A regression's parameters come from the data: use the test's space.")
        if sample is None:
            return self.coefficients.space(None, None)
        estimate, basis = self._coefficients_for(sample), self.coefficients.whitening(sample)[0]
        unit = 1.0 if self.discrete else self.outcomes(sample).sd or 1.0
        reach = 6 * unit * np.linalg.norm(basis, axis=1) + abs(estimate)
        ends = estimate - reach, estimate + reach
        return self.coefficients.space(ends, self._extra_window(sample))

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """A fit to the rows that fit best, which outliers do not drag, and a fit to all."""
        guesses, rows = [self.maximum_likelihood(sample)], torch.tensor(sample.rows)
        for _ in range(4):
            likelihood = self.log_density(torch.tensor(guesses[-1][None]), rows)
            kept = sample.weights * (likelihood[0] >= likelihood.nanmedian()).numpy()
            kept += 1e-9 * sample.weights
            guesses.append(self._estimate(sample.rows, kept / kept.sum()))
        return np.array([guesses[-1], guesses[0]])

    def cores(self, sample: Sample, rng: np.random.Generator) -> list[Sample]:
        """Also the rows with central covariates, and those near a least-median plane.

        Residuals from least squares cannot expose bad covariates, which pull the fit to themselves.
        """
        cores, rows = super().cores(sample, rng), sample.rows
        distance = np.linalg.norm(sample.remoteness()[:, :-1], axis=1)
        subsets = [distance <= np.quantile(distance, 0.6)]
        if (y := self._linearised(rows[:, -1])) is not None:
            planes = self._elemental_fits(sample, _ELEMENTAL_FITS, rng)
            misses = abs(
                y - self.coefficients.offset(rows) - planes @ self.coefficients.design(rows).T
            )
            typical = np.median(misses, axis=1)
            subsets.append(misses[typical.argmin()] <= _INLIER * typical.min())
        return cores + [
            sample.where(kept) for kept in subsets if 2 * rows.shape[1] < kept.sum() < len(kept)
        ]

    def _elemental_fits(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """The free coefficients of planes that each pass through a few random rows."""
        own = self.coefficients
        rows = sample.quantiles(rng.random((count, len(own.names))))
        basis, determined = self.coefficients.whitening(sample)
        heights = self._linearised(rows[..., -1]) - own.offset(rows)
        inverse = np.linalg.pinv(own.design(rows) @ basis * determined)
        return (inverse @ heights[..., None])[..., 0] @ basis.T

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """Distant θ, and θ that fit a row whose covariates lie far out."""
        distant = self._distant(sample, near, count, rng)
        if not len(rows := remote_rows(sample)) or not self.coefficients.is_free.any():
            return distant
        rows = rows[rng.integers(len(rows), size=count // 2)]
        theta, y = near[rng.integers(len(near), size=len(rows))], self._linearised(rows[:, -1])
        predictors = rng.normal(0, _LOG_ODDS_SD, len(rows)) if y is None else y
        fitting = moved_to_fit(self.coefficients, sample, theta, rows, predictors)
        return rng.permutation(np.vstack([distant, fitting]))

    def _distant(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """θ far along directions that the rows do not determine; θ steepened toward a step; and θ
        with one absurd coefficient, whose largest term can drown out all others."""
        theta = near[rng.integers(len(near), size=count)]
        if self.discrete and (clean := _fit_without_wild_rows(self, sample)) is not None:
            theta[::3] = clean
        design = self.coefficients.design(sample.rows)
        if not (free := design.shape[1]):
            return near[:0]
        basis, determined = self.coefficients.whitening(sample)
        reach = 10 ** rng.uniform(0, 6, (count, 1))
        if not determined.all():
            unit = 1.0 if self.discrete else self.outcomes(sample).spread
            steps = rng.standard_normal((count, (~determined).sum())) @ basis[:, ~determined].T
            theta[:, :free] += unit * reach * steps
        elif self.discrete:
            alone = np.eye(free)[rng.integers(free, size=count)] * (rng.random((count, 1)) < 0.3)
            swung = theta[:, :free] + alone * rng.choice(
                [-1e3, 1e3], (count, 1)
            ) * reach / design.std(axis=0).clip(1)
            theta[:, :free] *= np.where(rng.random((count, 1)) < 0.5, reach, reach**0.2)
            theta[:, :free] = np.where(alone.any(axis=1, keepdims=True), swung, theta[:, :free])
        else:
            return near[:0]
        return theta


@lru_cache(maxsize=2)
def _fit_without_wild_rows(model: Regression, sample: Sample) -> Array | None:
    tame = model.tame(sample)
    return None if tame is sample else model.maximum_likelihood(tame)
