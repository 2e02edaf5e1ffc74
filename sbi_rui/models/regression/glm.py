"""Generalised linear models: one minimum, which iteratively reweighted least squares finds."""

import re
from abc import abstractmethod

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.models.conditional import Mean
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.predictors import whitening
from sbi_rui.models.regression.separation import separated
from sbi_rui.models.sample import Sample

__all__ = ["GeneralisedLinear"]

_RUN_OFF = 15.0  # a fitted log rate or log odds beyond this may be a sign of separation
_CAUTIOUS_STEP = 3.0  # in any row's log rate or log odds. Longer ones are checked first.
_MODEST_OFFSET = 8.0  # up to twice this, Newton's method copes with a start at 0
_VAST_OFFSET = 30.0  # as a log, it would be an exposure of over 10¹³
_FAR_BETTER = 10.0  # in log likelihood


class GeneralisedLinear(Regression):
    """Its `estimate` must be the θ of the greatest likelihood."""

    has_one_minimum = True

    @abstractmethod
    def working(self, predictor: Array, rows: Array, scalar: float) -> tuple[Array, Array]:
        """The weights and residuals of one step of iteratively reweighted least squares."""

    def best_scalars(self, rows: Array, weights: Array, fitted: Array) -> list[float]:
        """Given each row's linear predictor."""
        return []

    def pull(self, rows: Array) -> Array:
        """1 or −1 for a row whose likelihood rises all the way to that infinite predictor."""
        return -1.0 * (rows[:, -1] == 0) * self.discrete

    def shrunk(self, rows: Array, leverage: Array) -> Array:
        """Responses with Firth's share of half a count each, whose fit is always finite."""
        return rows[:, -1] + leverage / 2

    def guess(
        self, rows: Array, weights: Array, whitened: tuple[Array, Array] | None = None
    ) -> Array:
        free = self.reweighted(rows, weights, whitened=whitened)
        scalars = self.best_scalars(rows, weights, self.coefficients.fitted(rows, free))
        return self.predictors.pack(free, *scalars)

    def mean_response(self, time: float | None) -> Mean:
        return super().mean_response(time)._replace(link=self.link, linear=self._linear_predictor)

    def _linear_predictor(self, rows: Array) -> Array:
        scalars = np.zeros((len(rows), int(self.predictors.is_scalar.sum())))
        return np.column_stack(
            [self.coefficients.design(rows), scalars, self.coefficients.offset(rows)]
        )

    def guess_for(self, sample: Sample) -> Array:
        def guess() -> Array:
            return self.guess(sample.rows, sample.weights, self.coefficients.whitening(sample))

        return sample.remembered((self.predictors, "guess"), guess).copy()

    def maximum_likelihood(self, sample: Sample) -> Array:
        return self.refined(sample.rows, sample.weights, self.guess_for(sample))

    def reweighted(
        self,
        rows: Array,
        weights: Array,
        scalar: float = np.inf,
        start: Array | None = None,
        whitened: tuple[Array, Array] | None = None,
    ) -> Array:
        """The free coefficients, by reweighted least squares.

        Newton's method needs a start near the fit. So a vast offset is brought in by doublings.
        """
        design, offset = self.coefficients.design(rows), self.coefficients.offset(rows)
        basis, determined = whitened or whitening(design, weights)
        scaled = design @ basis * determined
        estimate = np.zeros(len(basis)) if start is None else start
        ridge = 1e-12 * np.eye(len(basis))  # keeps collinear columns and separated classes finite
        is_gradual = self.discrete and start is None
        doublings = int(np.log2(max(is_gradual * abs(offset).max() / _MODEST_OFFSET, 1)))
        for share in 2.0 ** np.arange(-doublings, 1):
            estimate = estimate * 2 if share > 2.0**-doublings else estimate
            for _ in range(100):
                predictor = design @ estimate + share * offset
                working, residual = self.working(predictor, rows, scalar)
                weighted = scaled.T * weights * working
                step = np.linalg.solve(weighted @ scaled + ridge, weighted @ residual)
                length = self._step_length(predictor, scaled @ step, rows, weights, scalar)
                estimate = estimate + length * basis @ step
                if abs(scaled @ step).max() < 1e-8 or not self.discrete:
                    break
        return estimate

    def _step_length(
        self, predictor: Array, change: Array, rows: Array, weights: Array, scalar: float
    ) -> float:
        """The share of Newton's step to take: a cautious one, doubled while the loss falls."""
        length = 1 / max(1, abs(change).max() / _CAUTIOUS_STEP) if self.discrete else 1.0
        while length < 1:
            longer = min(2 * length, 1)
            working, residual = self.working(predictor + longer * change, rows, scalar)
            if not (weights * working * residual) @ change > 0:
                break
            length = longer
        return length

    def _runs_off(self, sample: Sample, theta: Array) -> bool:
        fitted = self.coefficients.fitted(sample.rows, theta[: len(self.coefficients.names)])
        return bool((fitted * self.pull(sample.rows)).max() > _RUN_OFF)

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """Where a level's responses are all 0, the fit calls any other impossible. One such test
        row would then outweigh the rest, and no θ be rejected."""
        if not self._runs_off(sample, fit):
            return fit
        rows, design = sample.rows.copy(), self.coefficients.design(sample.rows)
        basis, determined = self.coefficients.whitening(sample)
        leverage = np.square(design @ basis * determined).sum(axis=1) / sample.size
        rows[:, -1] = self.shrunk(rows, leverage)
        finite = self.estimate(rows, sample.weights)
        return finite if self.space_for(sample).holds(finite[None], beyond_window=True)[0] else fit

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        cautions = super().cautions(sample, rows)
        if not self.discrete:
            return cautions
        cautions = cautions + self._offset_cautions(sample)
        if self._runs_off(sample, self.guess_for(sample)):
            cautions += separated(self.coefficients, sample, self.pull(sample.rows), rows)
        return cautions

    def _offset_cautions(self, sample: Sample) -> list[str]:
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
            fit = torch.tensor(self.estimate(rows, sample.weights)[None])
            return float(self.log_density(fit, torch.tensor(rows))[0].numpy() @ sample.counts)

        return likelihood(logged) > likelihood(sample.rows) + _FAR_BETTER
