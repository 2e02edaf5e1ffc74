"""Whether the other parameters are known well enough to be fitted away.

H_i is a row's or group's Hessian along the surface ψ = ψ₀, with that surface's own bend, in
coordinates where ΣH_i = I. R_i is what a regression on 1 and the gradient along the surface leaves
of it, and a_i is the influence on ψ.

    bias = |Σ a_i tr R_i| / (2√Σa²)        error = √(the largest eigenvalue of ΣR_i²)

Parameters that rest on a bound are left out, and so are steps that change no row's loss. So are
those that are running off, as to a bound at infinity.
"""

from functools import cached_property

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.nonlinear.differences import within
from sbi_rui.models.nonlinear.roughness import Roughness, roughness_at
from sbi_rui.profile.influence import FLAT, Point, null_space
from sbi_rui.profile.target import Target

__all__ = ["MOST_BIAS", "NOT_CURVED", "Surface", "roughness_near"]

MOST_BIAS = 0.3  # in standard errors
NOT_CURVED = "the loss does not curve upward in every direction"
_MOST_ERROR = 1.0  # the curvature is then known at least in sign
_WEAK_ERROR = 0.5
_FINITE_STEP, _NO_CHANGE = 0.25, 1e-4  # along a flat direction; in any row's loss
_BEND_STEP = 0.5  # standard errors, so that a kink nearby shows as a bend
_FAR, _MOST_JUMP = 3.0, 0.25  # in standard errors: how far jumps are sought, and one in ψ
_SHIFT = 0.1  # standard errors, over which the Hessian's own gradient is taken
_GRID = np.linspace(-1, 1, 25)


class Surface:
    """The surface through a `point` on which the `target` keeps its value."""

    def __init__(self, point: Point, target: Target) -> None:
        self._point, self._target, self._loss = point, target, point.loss
        free = point.free
        gradient = np.nan_to_num(target.gradients(point.x[None], point.bounds)[0])
        along = gradient @ free
        self._moves = bool(np.linalg.norm(along) > 1e-6 * np.linalg.norm(gradient))
        self._across = free @ along / (along @ along) if self._moves else 0 * gradient
        steps = free @ null_space(along[None] / np.linalg.norm(along)) if self._moves else free
        curvatures, axes = np.linalg.eigh(steps.T @ point.hessian @ steps)
        is_flat = abs(curvatures) < point.flat
        self._flat = steps @ axes[:, is_flat]
        steps = steps @ axes[:, ~is_flat] / np.sqrt(abs(curvatures[~is_flat]))
        bend = self._bend_along(steps)
        multiplier = self._loss.unit_counts @ point.gradients @ self._across
        curvatures, axes = np.linalg.eigh(
            np.nan_to_num(steps.T @ point.hessian @ steps - multiplier * bend)
        )
        self._downward = int((curvatures <= 0).sum())
        self.is_positive = not self._downward
        turn = axes / np.sqrt(abs(curvatures).clip(1e-12))
        self._steps, self._bend = steps @ turn, turn.T @ bend @ turn
        self._way = self._across - self._steps @ (self._steps.T @ point.hessian @ self._across)

    def failed_check(self, allows_bias: bool = False, is_an_end: bool = False) -> str | None:
        """The first check that fails, in words.

        At an end, a curvature that is barely known shows that the held fit is about to pass into
        another basin. The search from other starts allows for that.
        """
        if not self.is_positive or self._flat_steps_matter():
            return NOT_CURVED
        if not self._is_smooth():
            return "it jumps near the fit, as where a divisor is 0"
        if not self.is_curvature_known:
            return (
                None
                if is_an_end
                else "the data say too little of how the loss curves in the other parameters"
            )
        if not (allows_bias or self.bias < MOST_BIAS):
            return "weakly determined parameters push it one way"
        return None

    @cached_property
    def is_curvature_known(self) -> bool:
        """At least in sign. Without that, the `bias` and the `shift` mean nothing."""
        return self.is_positive and (self.most_error < _MOST_ERROR or self.error < _MOST_ERROR)

    @property
    def unknown_directions(self) -> int:
        """Those whose curvature is not known even in sign."""
        return max(self._downward, int((self._errors >= _MOST_ERROR).sum()))

    @property
    def weak_directions(self) -> int:
        """Those that are flat, run off, or whose curvature has an error over a half."""
        unknown = (self._errors > _WEAK_ERROR).sum() if self.most_error > _WEAK_ERROR else 0
        return int(self._flat.shape[1] + max(unknown, self._downward))

    def _values_at(self, steps: Array) -> Array:
        point = self._point
        return self._target.values(self._loss.coordinates.moved(point.x, steps, point.bounds))

    def _shortened(self, steps: Array) -> tuple[Array, Array]:
        """Steps, in rows, that stay clear of the bounds; and the share of each that is left."""
        point = self._point
        share = self._loss.coordinates.room(point.x, steps / 0.9, point.bounds).clip(1e-6)
        return steps * share[:, None], share

    def _bend_along(self, steps: Array) -> Array:
        """ψ's own Hessian."""
        size = steps.shape[1]
        if self._target.is_linear or not size:
            return np.zeros((size, size))
        if self._target.derivative is not None:
            return steps.T @ self._target.hessian(self._point.x) @ steps
        doubled, share = self._shortened(2 * _BEND_STEP * steps.T)
        half = doubled / 2
        first, second = np.triu_indices(size)
        ways = np.array([half[first] + half[second], half[first] - half[second]])
        values = self._values_at(np.vstack([*ways, *-ways])).reshape(2, 2, -1).sum(axis=0)
        lengths = _BEND_STEP * share
        bend = np.empty((size, size))
        bend[first, second] = bend[second, first] = values[0] - values[1]
        return bend / (4 * np.outer(lengths, lengths))

    def _flat_steps_matter(self) -> bool:
        if not self._flat.size or self._loss.interior is not None:
            return False
        point = self._point
        steps = _FINITE_STEP * np.vstack([self._flat.T, -self._flat.T])
        moved = self._loss.values(self._loss.coordinates.moved(point.x, steps, point.bounds))
        return not abs(moved - point.losses).max() < _NO_CHANGE

    def _is_smooth(self) -> bool:
        """Whether ψ has no jump or pole nearby, along any parameter."""
        point, target, coordinates = self._point, self._target, self._loss.coordinates
        if target.is_linear or target.is_smooth:
            return True
        root = np.column_stack([self._steps, self._way / (self._curvature**0.5 or np.inf)])
        ways = coordinates.moves @ root
        sizes = np.linalg.norm(ways, axis=1)
        if not len(ways := (ways[sizes > 0] / sizes[sizes > 0, None]) @ root.T):
            return True
        noise = np.sqrt(self._loss.unit_counts @ (point.gradients @ ways.T) ** 2).clip(1)
        steps = self._shortened(_FAR * noise[:, None] * ways)[0]
        values = self._values_at((_GRID[:, None, None] * steps).reshape(-1, len(point.x)))
        rises = np.diff(values.reshape(len(_GRID), -1), axis=0)
        jumps = abs(np.diff(rises, 2, axis=0)) / 2 - np.minimum(abs(rises[2:]), abs(rises[:-2]))
        return bool(jumps.max() <= _MOST_JUMP * self._standard_error + 1e-9 * abs(values).max())

    @cached_property
    def _tangent_gradients(self) -> Array:
        return self._point.gradients @ self._steps

    @cached_property
    def _pulls(self) -> Array:
        """The loss's slope in ψ, by unit and centred. The influences a are a multiple of these."""
        pulls, counts = self._point.gradients @ self._way, self._loss.unit_counts
        return pulls - counts @ pulls / counts.sum()

    @cached_property
    def _noise(self) -> float:
        return float(np.sqrt(self._loss.unit_counts @ self._pulls**2))

    @cached_property
    def _curvature(self) -> float:
        return float(abs(self._way @ self._point.hessian @ self._way))

    @property
    def _standard_error(self) -> float:
        """The larger of the sandwich's and the model's."""
        return (
            max(self._noise, self._curvature**0.5) / self._curvature if self._curvature else np.inf
        )

    @cached_property
    def _regressors(self) -> Array:
        """1 and the slopes along the surface, made orthonormal over the units."""
        counts = self._loss.unit_counts
        columns = np.column_stack(
            [np.full(len(counts), counts.sum() ** -0.5), self._tangent_gradients]
        )
        values, axes = np.linalg.eigh((columns.T * counts) @ columns)
        kept = values > 1e-12 * values.max()
        return columns @ (axes[:, kept] / np.sqrt(values[kept]))

    @cached_property
    def bias(self) -> float:
        if not (self._moves and self._steps.size and self._noise):
            return 0.0
        point, counts, regressors = self._point, self._loss.unit_counts, self._regressors
        traces = self._loss.by_unit(point.derivatives.traces(self._steps @ self._steps.T))
        traces = traces - point.gradients @ self._across * np.trace(self._bend)
        residuals = traces - regressors @ ((counts * traces) @ regressors)
        return float(abs(counts * self._pulls @ residuals) / (2 * self._noise))

    @property
    def most_error(self) -> float:
        """A bound on the `error`, which leaves out the regression. A regression's rows give it in
        d² steps each, where the error takes d³. Groups are bounded by Cauchy and Schwarz."""
        point, groups, counts = self._point, self._loss.sample.groups, self._loss.unit_counts
        weights = counts if groups is None else groups.sizes @ groups.matrix
        squares = point.derivatives.squares(self._steps, weights) if self._steps.size else None
        if squares is None or not np.isfinite(squares + self._bend).all():
            return np.inf
        pulls = np.sqrt(counts @ (point.gradients @ self._across) ** 2)
        return float(np.linalg.norm(squares, 2) ** 0.5 + pulls * np.linalg.norm(self._bend, 2))

    @property
    def error(self) -> float:
        return float(self._errors.max(initial=0))

    @cached_property
    def _errors(self) -> Array:
        """The roots of the eigenvalues of ΣR_i²."""
        if not (size := self._steps.shape[1]):
            return np.empty(0)
        point, counts, regressors = self._point, self._loss.unit_counts, self._regressors
        squares, fitted = np.zeros((size, size)), np.zeros((regressors.shape[1], size, size))
        for units in point.derivatives.chunks(len(counts)):
            hessians = self._steps.T @ self._hessians_of(units) @ self._steps
            hessians -= (point.gradients[units] @ self._across)[:, None, None] * self._bend
            weighted = hessians * counts[units, None, None]
            squares += weighted.reshape(-1, size).T @ hessians.reshape(-1, size)
            fitted += np.tensordot(regressors[units].T, weighted, 1)
        residual_squares = squares - fitted.reshape(-1, size).T @ fitted.reshape(-1, size)
        if not np.isfinite(residual_squares).all():
            return np.full(size, np.inf)
        return np.sqrt(abs(np.linalg.eigvalsh(residual_squares)))

    def _hessians_of(self, units: slice) -> Array:
        derivatives, groups = self._point.derivatives, self._loss.sample.groups
        if groups is None:
            return derivatives.hessians(units)
        matrix, width = groups.matrix[units], len(self._way)
        rows = np.unique(matrix.indices)
        sums = np.zeros((matrix.shape[0], width**2))
        for chunk in derivatives.chunks(len(rows)):
            sums += matrix[:, rows[chunk]] @ derivatives.hessians(rows[chunk]).reshape(-1, width**2)
        return sums.reshape(-1, width, width)

    @cached_property
    def shift(self) -> float:
        """How far fitting the others is expected to move ψ's estimate, in standard errors.

        This is the first-order bias of the profile's slope. `bias` misses a part of it, as for an
        sd beside many coefficients, which the fit makes too small.
        """
        if not (
            self._moves
            and self._steps.size
            and self._noise
            and self._curvature > FLAT * (self._way @ self._way)
        ):
            return 0.0
        point, counts, slopes = self._point, self._loss.unit_counts, self._tangent_gradients
        step, share = self._shortened(_SHIFT * self._standard_error * self._way[None])
        length = _SHIFT * self._standard_error * share[0]
        shifted = Point(
            self._loss, self._loss.coordinates.moved(point.x, step[0], point.bounds), point.bounds
        )
        crossed = (shifted.gradients - point.gradients) @ self._steps / length
        change = self._steps.T @ (shifted.hessian - point.hessian) @ self._steps / length
        variance = (slopes.T * counts) @ slopes
        expected = np.sum((change - self._curvature * self._bend) * variance) / 2
        expected -= counts @ (crossed * slopes).sum(axis=1)
        # The share of the degrees of freedom that is left.
        freedom = max(1 - self._steps.shape[1] / self._loss.sample.size, 0.25)
        return float(np.nan_to_num(-expected / (freedom * self._noise)))


def roughness_near(fit: Point) -> Roughness:
    """The statistic needs a loss that is about quadratic near the fit, as single kinks leave it."""
    loss = fit.loss
    curvatures, axes = fit.spectrum
    steps = (loss.coordinates.moves @ axes / np.sqrt(abs(curvatures).clip(1))).T
    roughness = roughness_at(within(loss.values, *fit.bounds), fit.x, steps, loss.counts)
    return max(roughness, loss.roughness)
