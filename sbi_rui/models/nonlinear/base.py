"""What all models share whose rows' losses are any function of θ.

Inside, a row is the columns that the function reads, followed by the response.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.models.base import Excess
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.design.columns import as_new_rows
from sbi_rui.models.moments import Moments
from sbi_rui.models.nonlinear import local_fits
from sbi_rui.models.nonlinear.differences import RowFunction, differences, within
from sbi_rui.models.nonlinear.parameters import Parameters
from sbi_rui.models.nonlinear.roughness import Roughness, roughness_at
from sbi_rui.models.nonlinear.scales import Scales, scales_at
from sbi_rui.models.nonlinear.scoring import Criterion, descend
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Cell, Space

__all__ = ["UNDEFINED", "NonlinearModel"]

UNDEFINED = 1e100  # ∫p^(1+β) where there is no p. It rejects θ, and leaves no ∞ − ∞.
_NUMBERS = 2**15  # of θ × rows in a call. A user's function makes many tensors of that size.
_SUBSAMPLE = 1000  # rows on which the starts compete
# Iterations: of each fit; of one that comes from a subsample; of a refit.
_FOLLOWING, _POLISHING, _TRIMMING = 150, 30, 15
_TRIMMINGS = 4  # refits to the rows that fit best
_KEPT_SHARE = 0.7  # of the rows. With fewer, a curve may leave out all that show its bend.
_REACH = 12.0  # of the window, in standard errors
_NEARLY_BEST, _NEAR = 12.0, 30.0  # in log likelihood, in reaches: other fits that the window holds
_FAR_BEHIND = 50.0  # in log likelihood, for each row: a fit so far behind the best is not listed
_BESIDE = np.array([1e-3, 0.02, 0.2])  # in standard errors: where to look beside an extreme member


class NonlinearModel(ConditionalModel):
    """A θ at which the function is undefined for any row is no part of the model."""

    is_squared = False  # whether a fit minimises the sum of the squares of its `terms`
    parameters: Parameters

    @abstractmethod
    def log_density_or_nan(self, theta: Tensor, x: Tensor) -> Tensor:
        """(B, n), with NaN where the function is undefined."""

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        raise NotImplementedError

    def moments_by_row(self, theta: Array, x: Tensor, power: float, steps: Array) -> Moments | None:
        """Along each of the short `steps`, (P, P) in rows. Each field starts with (B, n)."""
        return None

    def terms(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_or_nan(theta, x).neg_()

    def searched(self, cell: Cell) -> Cell:
        """The cell, with any parameter pinned that `completed` finds in closed form."""
        return cell

    def completed(self, theta: Array, sample: Sample) -> Array:
        return theta

    def first_starts(self, sample: Sample) -> Array:
        return self.parameters.start[None]

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_or_nan(theta, x).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)

    def on_rows(self, function: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> RowFunction:
        """For NumPy, in chunks. Weights are divided by their sum, so that each can move alone."""
        blocks = self.parameters.space.cells[0].simplices

        def of_chunk(theta: Array) -> Array:
            normalised = torch.tensor(theta)
            for block in blocks:
                normalised[:, block] /= normalised[:, block].sum(dim=1, keepdim=True)
            with torch.no_grad():
                return function(normalised, x).numpy()

        return partial(in_chunks, of_chunk, size=max(1, _NUMBERS // len(x)))

    def bounded(self, function: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> RowFunction:
        return within(self.on_rows(function, x), *self._bounds)

    @property
    def _bounds(self) -> Array:
        space = self.parameters.space
        return np.where(space.cells[0].is_weight, np.array([[0], [np.inf]]), space.limits)

    def row_losses(self, theta: Tensor, x: Tensor, beta: float) -> Tensor:
        """Those of `kl` or of `density_power`, with NaN where the function is undefined."""
        log_p = self.log_density_or_nan(theta, x)
        if not beta:
            return log_p.neg_()
        return log_p.mul_(beta).exp_().mul_(-1 - 1 / beta).add_(self.power_integral(theta, beta, x))

    def losses(self, sample: Sample, beta: float = 0.0, unit: float = 1.0) -> RowFunction:
        def scaled(theta: Tensor, x: Tensor) -> Tensor:
            return self.row_losses(theta, x, beta).div_(unit)

        return self.bounded(scaled, torch.from_numpy(sample.rows))

    def loss_gradients(self, theta: Array, x: Tensor, beta: float, steps: Array) -> Array:
        """The change in each row's loss along each of the short `steps`: (B, P, n)."""
        losses = self.bounded(partial(self.row_losses, beta=beta), x)
        return np.nan_to_num(differences(losses, theta, steps))

    def _criterion(self, sample: Sample, cell: Cell) -> Criterion:
        cell = self.searched(cell)
        terms = self.on_rows(self.terms, torch.from_numpy(sample.rows))
        terms = within(terms, cell.floor, np.where(cell.is_weight, np.inf, cell.ceiling))
        return Criterion(
            terms, self.is_squared, sample.counts.astype(float), cell, self.parameters.sizes
        )

    def local_fits(self, sample: Sample, effort: float, rng: np.random.Generator) -> Array:
        known = self.fits_to(sample)
        fits = known if effort <= 1 else self._search(sample, known, effort, rng)
        unit = self.loss_unit(known[0], sample)
        if self.roughness(known[0], sample, 0.0, unit) == Roughness.SMOOTH:
            return fits
        steps = self.scales(sample).axes.T / sample.size**0.5
        losses = self.losses(sample, 0.0, unit)
        best = local_fits.polished(lambda theta: losses(theta) @ sample.counts, fits[0], steps, rng)
        return np.vstack([self.parameters.space.cells[0].into_model(best[None]), fits[1:]])

    def fits_to(self, sample: Sample) -> Array:
        """The local fits under `kl`, the best first. They depend on this sample alone."""
        rng = generator(0, "local fits")
        return sample.remembered(
            (self.parameters, "fits"),
            lambda: self._search(sample, self.first_starts(sample), 1, rng),
        )

    def _search(
        self, sample: Sample, starts: Array, effort: float, rng: np.random.Generator
    ) -> Array:
        subsample = sample.thinned(_SUBSAMPLE, rng)
        minima = []
        for cell in self.parameters.space.cells:
            criterion = self._criterion(subsample, cell)
            theta = local_fits.search(criterion, starts, subsample.rows[:, :-1], effort, rng)
            self.require_a_minimum(criterion, starts[0], theta)
            theta = self._distinct(theta, subsample)
            if len(theta):
                iterations = _FOLLOWING if subsample is sample else _POLISHING
                theta, values = descend(self._criterion(sample, cell), theta, iterations)
                minima.append(theta[np.isfinite(values)])
        if not sum(map(len, minima)):
            raise InputError(
                "The function is undefined at every θ that was tried. Change the starts."
            )
        fits = self._distinct(np.vstack(minima), sample)
        losses = self.losses(sample, 0.0, self.loss_unit(fits[0], sample))
        start = np.where(self.parameters.space.cells[0].is_weight, fits[0], starts[0])
        with np.errstate(invalid="ignore"):
            return np.vstack([local_fits.pulled_back(losses, fits[0], start), fits[1:]])

    def require_a_minimum(self, criterion: Criterion, start: Array, fits: Array) -> None:
        """A density has one, or else a spike that is dealt with where it arises."""

    def _distinct(self, theta: Array, sample: Sample) -> Array:
        """Of those that tie for the best, as mirror images do, the one nearest the start wins."""
        if not len(theta):
            return theta

        def loss(points: Array, unit: float = 1.0) -> Array:
            values = self.losses(sample, 0, unit)(self.completed(points, sample)) @ sample.counts
            return np.where(np.isfinite(values), values, np.inf)

        unit = self.loss_unit(theta[(values := loss(theta)).argmin()], sample)
        theta = theta[values <= values.min() + _FAR_BEHIND * unit * sample.size]
        start, sizes = self.parameters.start, self.parameters.sizes
        distances = np.square(np.arcsinh(theta / sizes) - np.arcsinh(start / sizes))
        order = distances[:, : len(start) - self.ends_with_an_sd].sum(axis=1).argsort(kind="stable")
        return self.completed(local_fits.distinct(theta[order], partial(loss, unit=unit)), sample)

    def maximum_likelihood(self, sample: Sample) -> Array:
        return self.fits_to(sample)[0].copy()

    def trimmed(self, sample: Sample) -> Sample:
        return sample

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Fits to the rows that fit best, which outliers do not drag, and then the local fits."""
        robust = sample.remembered((self.parameters, "robust"), partial(self._robust_fits, sample))
        return np.vstack([robust, self.fits_to(sample)[:6]])

    def _robust_fits(self, sample: Sample) -> Array:
        criterion = self._criterion(sample, self.parameters.space.cells[0])
        theta = criterion.clip(np.vstack([self.fits_to(sample)[0], self.first_starts(sample)[0]]))
        for _ in range(_TRIMMINGS):
            losses = criterion.losses(criterion.terms(theta))
            kept = losses <= np.quantile(losses.clip(max=1e300), _KEPT_SHARE, axis=1)[:, None]
            trimmed = replace(criterion, weights=sample.counts * (kept + 1e-12))
            theta = descend(trimmed, theta, _TRIMMING)[0]
        pairs = zip(theta, kept, strict=True)
        return np.vstack(
            [self.completed(fit[None], sample.where(rows | ~rows.any())) for fit, rows in pairs]
        )

    def scales_near(self, theta: Array, sample: Sample, beta: float, unit: float) -> Scales:
        def measure() -> Scales:
            losses, sizes = self.losses(sample, beta, unit), self.parameters.sizes
            return scales_at(
                losses, theta, sample.counts, sizes, np.array(self.parameters.space.limits)
            )

        return sample.remembered((self.parameters, theta.tobytes(), beta, unit), measure)

    def scales(self, sample: Sample) -> Scales:
        fit = self.fits_to(sample)[0]
        return self.scales_near(fit, sample, 0.0, self.loss_unit(fit, sample))

    def axes(self, sample: Sample) -> Array:
        return self.scales(sample).axes

    def roughness(self, theta: Array, sample: Sample, beta: float, unit: float) -> Roughness:
        def measure() -> Roughness:
            subsample = sample.thinned(2 * _SUBSAMPLE, generator(0))
            steps = (
                np.diag(self.scales_near(theta, sample, beta, unit).lengths) / subsample.size**0.5
            )
            return roughness_at(self.losses(subsample, beta, unit), theta, steps, subsample.counts)

        return sample.remembered((self.parameters, theta.tobytes(), beta, "roughness"), measure)

    def why_not_smooth(self, theta: Tensor) -> None:
        """Where it is not, it has no local test."""

    def has_local_test(self, theta: Array, sample: Sample, beta: float, unit: float) -> bool:
        return self.has_density and self.roughness(theta, sample, beta, unit) == Roughness.SMOOTH

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return {} if self.columns is None else self.parameters.given_bounds

    def space_for(self, sample: Sample | None) -> Space:
        if sample is None or self.columns is None:
            raise InputError("This model's window comes from the data: use the test's space.")
        return sample.remembered((self.parameters, "window"), partial(self._window, sample))

    def _window(self, sample: Sample) -> Space:
        fits = self.fits_to(sample)
        units = len(sample.groups or ()) or sample.size
        reach = _REACH * np.linalg.norm(self.axes(sample), axis=1) / units**0.5
        values = self.losses(sample, 0.0, self.loss_unit(fits[0], sample))(fits) @ sample.counts
        fits = fits[
            (values < values[0] + _NEARLY_BEST) & (abs(fits - fits[0]) < _NEAR * reach).all(axis=1)
        ]
        lower, upper = self.window_ends(fits, reach)
        if self.components is not None:
            roles = self.components.parameters
            lower[roles] = lower[roles].min(axis=0)
            upper[roles] = upper[roles].max(axis=0)
        return self.parameters.window(lower, upper)

    def window_ends(self, fits: Array, reach: Array) -> tuple[Array, Array]:
        return fits.min(axis=0) - reach, fits.max(axis=0) + reach

    def covariate_table(self, data: Any) -> Any:
        if not self.has_density:
            raise InputError("A loss has no response to predict. Use an expression in the table.")
        return as_new_rows(data[0] if isinstance(data, tuple) else data)

    def keeps_column(self, name: str) -> bool:
        return True

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        cell = self.parameters.space.cells[0]
        criterion = replace(self._criterion(sample, cell), cell=cell)
        return local_fits.mutated(
            criterion, near, sample.thinned(_SUBSAMPLE, rng).rows[:, :-1], count, rng
        )

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, divergence: str
    ) -> list[str]:
        if not len(members):
            return []
        extreme = members[np.unique([members.argmin(axis=0), members.argmax(axis=0)])]
        return self.cautions_at(extreme, sample)

    def cautions_at(self, witnesses: Array, sample: Sample) -> list[str]:
        steps = np.diag(self.scales(sample).lengths) / sample.size**0.5
        steps = np.vstack([size * steps for size in np.r_[_BESIDE, -_BESIDE]])
        beside = (witnesses[:, None] + steps).reshape(-1, len(steps.T))
        low, high = self._bounds
        beside = beside[((beside > low) & (beside < high) | (low == high)).all(axis=1)]
        if not len(beside):
            return []
        defined = self.on_rows(self.is_defined, torch.from_numpy(sample.rows))(beside)
        return [
            f"The model is undefined at θ = ({self.parameters.space.describe(theta)}), just beyond "
            "an end. Such θ are left out, so that end may be set by the function and not by the "
            "data. If no such θ is possible, say so with bounds. Otherwise rewrite the function, "
            "so that it gives no NaN there."
            for theta in beside[~defined.all(axis=1)][:1]
        ]

    def is_defined(self, theta: Tensor, x: Tensor) -> Tensor:
        return ~self.log_density_or_nan(theta, x).isnan()
