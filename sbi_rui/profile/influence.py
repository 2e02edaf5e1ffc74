"""The loss around a local fit: each row's leverage, and its influence on a quantity ψ."""

from functools import cached_property

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import Derivatives, DesignEffects, RowLoss
from sbi_rui.fitting.correlation import DesignEffect
from sbi_rui.fitting.newton import positive_definite
from sbi_rui.profile.target import Target

__all__ = ["FLAT", "Influence", "Point", "null_space"]

FLAT = 1e-5  # a curvature under which a whole step changes the loss by next to nothing
# A parameter on its way off leaves a direction whose curvature is under that of about one row.
_FAINT = 1.0
# The root of the summed squares of the changes in the rows' losses, at a plateau's edge.
_PLATEAUS_EDGE = 0.02
_A_FALL = 1e-4  # in loss, from a plateau to its edge
_MOST_LEVERAGE = 0.75
_UNVARYING = 1e-3  # the gradients' variance over the curvature, which is about 1 in a right model


def null_space(rows: Array) -> Array:
    """An orthonormal basis, in columns, of the vectors that all these rows take to 0."""
    sizes = np.linalg.norm(rows, axis=1)
    _, values, axes = np.linalg.svd(rows[sizes > 1e-12] / sizes[sizes > 1e-12, None])
    return axes[(values > 1e-9).sum() :].T


class Point:
    """The loss at one x, within `bounds`. Each part is worked out when it is first asked for."""

    def __init__(self, loss: RowLoss, x: Array, bounds: Array) -> None:
        self.loss, self.x, self.bounds = loss, x, bounds
        self.resting = np.logical_or(*loss.coordinates.resting(x, bounds))

    @cached_property
    def losses(self) -> Array:
        return self.loss.values(self.x[None])[0]

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.loss.derivatives(self.x)

    @cached_property
    def gradients(self) -> Array:
        """By independent unit."""
        return self.loss.by_unit(self.derivatives.gradients)

    @cached_property
    def hessian(self) -> Array:
        return np.nan_to_num(self.loss.hessians(self.x[None])[0]).clip(-1e30, 1e30)

    @cached_property
    def stiffness(self) -> Array:
        """The Hessian as a solver needs it."""
        return positive_definite(self.loss, self.hessian)

    def _steps_that_hold(self, held: Array) -> Array:
        coordinates = self.loss.coordinates
        across_sums = np.eye(len(held)) - coordinates.tangent
        held_axes = coordinates.axes[held] / coordinates.units[held, None]
        return null_space(np.vstack([across_sums, held_axes]))

    @cached_property
    def free(self) -> Array:
        """The steps, (P, d), that move no parameter that rests on a bound."""
        return self._steps_that_hold(self.resting)

    @cached_property
    def allowed(self) -> Array:
        """The steps that move no parameter that is fixed."""
        return self._steps_that_hold(self.bounds[0] == self.bounds[1])

    def _spectrum(self, steps: Array) -> tuple[Array, Array]:
        curvatures, axes = np.linalg.eigh(steps.T @ self.hessian @ steps)
        return curvatures, steps @ axes

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The Hessian's eigenvalues and eigenvectors among the free steps."""
        return self._spectrum(self.free)

    @property
    def flat(self) -> float:
        """The curvature under which a direction counts as flat."""
        return FLAT if self.loss.interior is None else _FAINT

    def _changes(self, steps: Array) -> Array:
        """How much each step changes the rows' losses, together or on balance."""
        changes = self.loss.values(self.loss.coordinates.moved(self.x, steps, self.bounds))
        changes -= self.losses
        return np.maximum(np.sqrt(changes**2 @ self.loss.counts), abs(changes @ self.loss.counts))

    @cached_property
    def to_the_plateaus_edge(self) -> Array | None:
        """If a parameter has run off, the step back to where the loss first feels it again."""
        if self.loss.interior is None:
            return None
        coordinates = self.loss.coordinates
        curvatures, axes = self.spectrum
        ways = (axes * (coordinates.step(self.x, coordinates.of(self.loss.interior)) @ axes)).T
        # A finite step decides, since an axis that was measured on the plateau shows a curvature.
        if (is_flat := abs(curvatures) < _FAINT).any():
            is_flat[is_flat] = self._changes(-ways[is_flat]) < _PLATEAUS_EDGE / 10
        if not (way := ways[is_flat].sum(axis=0)).any():
            return None
        low, high = 0.0, 1.0
        for _ in range(4):
            shares = np.linspace(low, high, 13)
            if (is_level := self._changes(np.outer(shares, way)) < _PLATEAUS_EDGE).all():
                return None
            low, high = shares[is_level.argmin() - 1], shares[is_level.argmin()]
        # In a shallow valley, unlike on a plateau, the loss changes as much in the other direction.
        back, beyond = self._changes(np.outer([low, -low], way))
        return low * way if low and beyond <= back / 2 else None

    @cached_property
    def has_run_off(self) -> Array:
        """By parameter: whether that step takes it back about as it does the one that it moves
        most, both in its own units and as a share of its way to the interior."""
        if (way := self.to_the_plateaus_edge) is None or self.loss.interior is None:
            return np.zeros(len(self.x), bool)
        coordinates = self.loss.coordinates
        moves = abs(coordinates.moves @ way / coordinates.units)
        far = abs((self.x - coordinates.of(self.loss.interior)) / coordinates.units)
        most = moves.argmax()
        return (moves > 1e-3 * moves[most]) & (moves * far[most] > 0.02 * moves[most] * far)

    @cached_property
    def is_stranded(self) -> bool:
        """Whether it lies on a plateau from which the loss falls away, so that it is no minimum."""
        if (way := self.to_the_plateaus_edge) is None:
            return False
        at_the_edge = self.loss.values(self.loss.coordinates.moved(self.x, way[None], self.bounds))
        return bool((at_the_edge[0] - self.losses) @ self.loss.counts < -_A_FALL)

    def off_the_plateau(self, x: Array) -> Array:
        """A start from which a parameter that has run off can come back, if it is wanted."""
        if (way := self.to_the_plateaus_edge) is None:
            return x
        short = 1 - self.loss.coordinates.step(self.x, x) @ way / (way @ way)
        return self.loss.coordinates.moved(x, max(short, 0) * way, self.bounds)

    def _inverse(self, curvatures: Array, axes: Array) -> Array:
        least = 1e-13 * max(abs(curvatures).max(initial=0), self.loss.sample.size)
        return axes / np.maximum(abs(curvatures), least) @ axes.T

    @cached_property
    def inverse(self) -> Array:
        return self._inverse(*self.spectrum)

    @cached_property
    def inverse_off_bounds(self) -> Array:
        return self._inverse(*self._spectrum(self.allowed))

    @cached_property
    def leverage(self) -> Array:
        """h_i = tr(H⁻¹H_i), by row."""
        return np.nan_to_num(self.derivatives.traces(self.inverse)).clip(0, _MOST_LEVERAGE)

    @cached_property
    def inflation(self) -> Array:
        return 1 / np.sqrt(1 - self.leverage)

    @cached_property
    def dispersion(self) -> float:
        """φ along a step that moves every parameter, for a comparison with another fit."""
        curvatures, axes = self.spectrum
        step = axes @ abs(curvatures).clip(1) ** -0.5
        dispersion = self.loss.dispersion(self.x[None], step[None])[0] if axes.size else 1.0
        return float(dispersion) if 0 < dispersion < np.inf else 1.0

    @cached_property
    def design_effects(self) -> DesignEffects:
        return self.loss.design_effects(self.x)


class Influence:
    """Of each row or group on ψ at a fit: a_i = −∇ψᵀH⁻¹g_i.

    Attributes:
        way: The cheapest step that raises ψ by 1.
        variance: ψ's own, if the loss were a right model's: ∇ψᵀH⁻¹∇ψ.
        sandwich: Σa².
        effective_rows: m = (Σa²)²/Σa⁴, the number of rows or groups that in effect decide ψ.
        design: What a correlation within groups does to the model's own variance of ψ.
        is_pinned: Whether ψ moves only as a parameter leaves its bound.
        is_unvarying: Whether all rows pull alike, as when a count has no events.
    """

    def __init__(self, fit: Point, target: Target) -> None:
        self.fit, self.target = fit, target
        self.estimate = float(target.values(fit.x[None])[0])
        self.gradient = gradient = np.nan_to_num(target.gradients(fit.x[None], fit.bounds)[0])
        size = np.linalg.norm(gradient @ fit.allowed)
        self.is_constant = not size > 1e-12 * np.linalg.norm(gradient)
        self.is_pinned = bool(np.linalg.norm(gradient @ fit.free) <= 1e-6 * size)
        step = (fit.inverse_off_bounds if self.is_pinned else fit.inverse) @ gradient
        if not target.is_linear and self.is_identified:
            # Where the loss is flat, the step is the rounding of differences over no curvature.
            flat = fit.spectrum[1][:, abs(fit.spectrum[0]) < FLAT]
            step -= flat @ (step @ flat)
        self.variance = float(gradient @ step) if not self.is_constant else 1.0
        self.way = step / self.variance
        counts = fit.loss.unit_counts
        pulls = np.nan_to_num(fit.gradients @ step).clip(-1e150, 1e150)
        self.sandwich = float(counts @ pulls**2)
        squares = (pulls / (abs(pulls).max() or 1)) ** 2
        self.effective_rows = (
            float((counts @ squares) ** 2 / (counts @ squares**2))
            if squares.any()
            else counts.sum()
        )
        sizes = fit.loss.by_unit(np.ones(len(fit.loss.counts)))
        centred = pulls - sizes * (counts @ pulls) / (counts @ sizes)
        self.spread = float(counts @ centred**2) / self.variance  # the rows' own dispersion
        self.is_unvarying = self.spread < _UNVARYING
        self.design = DesignEffect()
        if fit.loss.sample.groups is not None and not (self.is_constant or self.is_unvarying):
            self.design = fit.design_effects(self.way, fit.derivatives.gradients @ self.way)

    def in_groups(self, dispersion: float) -> float:
        """φ at a held fit, from what independent rows would have there. What a correlation adds is
        taken at the fit, or a held fit's own misfit would count again for each pair of rows."""
        if (factor := self.design.factor) <= 1:
            return factor * dispersion
        return dispersion + (factor - 1) * self._dispersion

    @cached_property
    def _dispersion(self) -> float:
        dispersion = self.fit.loss.dispersion(self.fit.x[None], self.way[None])[0]
        return float(np.nan_to_num(dispersion, nan=1.0))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of its cut."""
        return max(np.fmin(2 * self.effective_rows, self.design.freedom), 2.0)

    @property
    def surprise(self) -> float:
        """Of the row that has the most say in ψ, about its squared standardised residual."""
        derivatives = self.fit.derivatives
        pulls = np.nan_to_num(derivatives.gradients @ self.way)
        row = np.array([abs(pulls).argmax()])
        return float(pulls[row[0]] ** 2 / abs(self.way @ derivatives.hessians(row)[0] @ self.way))

    @cached_property
    def is_identified(self) -> bool:
        """Whether ψ stays as it is along every direction in which the loss is flat."""
        curvatures, axes = self.fit.spectrum
        along = self.gradient @ axes
        return bool(np.linalg.norm(along[abs(curvatures) < FLAT]) <= 1e-4 * np.linalg.norm(along))
