"""The sharp test, which shares its level between a guard and the tests on all the rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.progress import advance
from sbi_rui.core.seeds import generator
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.fitting.moments import GradientMoments, Part
from sbi_rui.hints import Costs, Description, LearningHints, SearchHints
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.protocol import Verdict, blame
from sbi_rui.sharp.binning import accurate_bins
from sbi_rui.sharp.conditions import few_rows_decide, guarantee_of, require_sharpenable
from sbi_rui.sharp.features import spreads
from sbi_rui.sharp.folds import in_folds
from sbi_rui.sharp.guard import FoldTest
from sbi_rui.sharp.local import local_test
from sbi_rui.sharp.seeding import around, over_the_guards_set
from sbi_rui.sharp.sides import side_scores
from sbi_rui.sharp.steps import Plane
from sbi_rui.sharp.tails import TailCorrection, tail_correction_for
from sbi_rui.spaces import Cell
from sbi_rui.splitting.base import ModelTest
from sbi_rui.thresholds import Studentized

__all__ = ["SharpTest"]

_HOPELESS = math.log(1e-12)  # where the guard's p is below this, the expensive tests are skipped
# The share of the level that the guard gets by itself. Where many θ tie as the projection, its own
# p-value is too small by a factor of about two.
_SHARE_ALONE = 0.5
_CALL = 10  # the fixed cost of a call, in those of a split test
_ELEMENTS = 2**17  # of a chunk's matrices
_REGULAR_ROWS = 100  # effective rows behind the residuals' variance
_LEAST_DISPERSION = 1e-6  # where it may fall below 1; it only keeps φV from vanishing


class SharpTest(ModelTest):
    """p = min(1, p_guard/0.1, p_local/0.9). From `sharp_test`.

    `guard` tests every row by folds; or in a set of format 2, it is a split test. A loss that has
    no model behind it, or is not smooth, has no local test. Then p = min(1, p_guard/0.5).
    """

    shares: tuple[float, ...] = (0.1, 0.9)  # of the level: the guard's, the local test's
    _folds = 1

    def __init__(self, guard: ModelTest) -> None:
        divergence = require_sharpenable(guard)
        self._beta = divergence.beta
        self.guard, self.space, self.sample = guard, guard.space, guard.all_rows
        assert isinstance(guard.model, SmoothModel)
        self.model: SmoothModel = guard.model
        self.divergence, self.threshold = guard.divergence, guard.threshold
        self.pilot_law, self.n_rows = guard.pilot_law, self.sample.size
        self.guarantee = guarantee_of(self.divergence, None)
        self._tests_sd = False
        self._fit = self.pilot_law.theta[0].numpy()
        if isinstance(guard, FoldTest):
            self._loss = guard.loss
        else:
            self._loss = LocalFits(self.model, divergence, self.sample, self._fit).loss
        if not self._loss.has_local_test:
            self.shares = (_SHARE_ALONE,)

    def require_unchanged(self) -> None:
        self.guard.require_unchanged()

    @property
    def is_guard_alone(self) -> bool:
        return len(self.shares) == 1

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        if self.is_guard_alone:
            return self.guard.cost
        algebra = 50 * len(self.space.names) ** 2
        return self.guard.cost + 2 * self.moments.numbers * self.model.work.row_work + algebra

    @property
    def costs(self) -> Costs:
        return Costs(self.cost, 1 if self.is_guard_alone else _CALL)

    @property
    def search_hints(self) -> SearchHints:
        """Near a limit, the local test has little room for a step that way."""
        return replace(super().search_hints, is_lax_at_limits=not self.is_guard_alone)

    @property
    def learning_hints(self) -> LearningHints:
        hints = super().learning_hints
        hints = replace(hints, is_hard=hints.is_hard or self.model.components is not None)
        is_plain = self.sample.rows.ndim == 1 and self.sample.groups is None
        if hints.is_hard and is_plain and not self.is_guard_alone:
            bins = partial(accurate_bins, self._binned, self.sample, self.moments.nodes)
            return replace(hints, interpolation=bins, interpolant=self._with_binned_tests)
        return hints

    def _binned(self, points: Array, shares: Array) -> Callable[[Array], Array]:
        """The tests besides the guard, (B, tests), on weighted points in place of the rows."""
        part = Part(torch.tensor(points), torch.tensor(shares), None)
        return partial(self._unguarded, self._loss.moments([part]))

    def _unguarded(self, moments: GradientMoments, theta: Array) -> Array:
        log_p = self._past_the_guard(theta, np.zeros((len(theta), len(self.shares))), moments)
        return np.sqrt(1 - 2 * log_p[:, 1:].clip(_HOPELESS, 0))

    def _with_binned_tests(self, arrays: Mapping[str, Array]) -> Callable[[Array], Array]:
        return partial(self._fingerprint_beside, self._binned(**arrays))

    def _fingerprint_beside(self, tests: Callable[[Array], Array], theta: Array) -> Array:
        return np.hstack([self.fingerprint(theta), self._scale * tests(theta)])

    @property
    def description(self) -> Description:
        return replace(super().description, estimate_name="fit")

    @cached_property
    def _tail_correction(self) -> TailCorrection:
        return tail_correction_for(self.model, self._beta, self.sample, self._fit)

    @cached_property
    def moments(self) -> GradientMoments:
        if self._folds > 1 and isinstance(self.model, ConditionalModel):
            rng = generator(0, "folds")  # they are the same under every seed
            return self._loss.moments(in_folds(self.sample, self._folds, rng))
        return self._loss.moments([Part.of(self.sample, self.sample.size)])

    @property
    def _held(self) -> Array:
        """Under `kl`, a linear regression's sd rests on fourth moments, and heavy tails would void
        the whole test. So the guard alone bounds it, and φ follows it down as well as up.
        The same goes for a Negative Binomial's size when the rows are in groups."""
        is_spared = np.full(len(self.space.names), not self._beta and not self._tests_sd)
        return is_spared & self.model.fragile_entries(self.sample.groups is not None)

    @cached_property
    def _planes(self) -> dict[Cell, Plane]:
        return {cell: Plane(cell, self.moments.axes, self._held) for cell in self.guard.space.cells}

    @property
    def spares_sd(self) -> bool:
        return bool(self._held.any())

    def gradient(self, theta: Array) -> Array:
        """Of the quantity in focus, (B, P). Without one it is (B, 0)."""
        return theta[:, :0]

    def with_guard(self, guard: ModelTest) -> "SharpTest":
        return SharpTest(guard)

    def verdict(self, theta: Array) -> Verdict:
        return Verdict.from_log_p((self._log_p(theta) - np.log(self.shares)).min(axis=1))

    def constraints(self, theta: Array, boundary: float, gradient: Array | None = None) -> Array:
        """Each test on a scale near a score's, and smooth where its p-value is capped."""
        slacks = np.full((len(theta), len(self.shares)), -np.inf)
        if (inside := self.space.holds(theta, beyond_window=True)).any():
            extended = theta if gradient is None else np.hstack([theta, gradient])
            advance(int(inside.sum()))
            log_p = blame(self._log_p, extended[inside], self.space)
            needed = np.log(self.shares) + special.log_ndtr(-boundary)
            slacks[inside] = np.sqrt(1 - 2 * needed) - np.sqrt(1 - 2 * log_p.clip(max=0))
        return slacks

    def log_adjusted_p(self, theta: Array) -> Array:
        """(B, tests): the log of each one's p-value over its share. The least is log p."""
        return blame(self._log_p, theta, self.space) - np.log(self.shares)

    def _log_p(self, extended: Array) -> Array:
        """(B, tests): the guard's, then those on all rows. `extended` is θ, and any gradient."""
        theta = extended[:, : len(self.space.names)]
        log_p = np.repeat(self._guards_log_p(theta)[:, None], len(self.shares), axis=1)
        return log_p if self.is_guard_alone else self._past_the_guard(extended, log_p, self.moments)

    def _past_the_guard(self, extended: Array, log_p: Array, moments: GradientMoments) -> Array:
        theta = extended[:, : len(self.space.names)]
        waiting = log_p[:, 0] > _HOPELESS
        chunk = _ELEMENTS // len(moments.weights) // theta.shape[1] ** 2
        for cell, plane in self._planes.items():
            if len(in_cell := np.flatnonzero(waiting & cell.holds(theta, beyond_window=True))):
                waiting[in_cell] = False
                tested = partial(self._on_all_rows, plane=plane, moments=moments)
                log_p[in_cell, 1:] = in_chunks(tested, extended[in_cell], max(chunk, 1))
        return log_p

    def _guards_log_p(self, theta: Array) -> Array:
        """Where the guard alone bounds an sd, it may also try a smaller one, nearer the fit's."""
        log_p = self.guard.verdict(theta).log_p
        pilot_sd = float(self.pilot_law.theta[0, -1])
        has_slack = self.model.ends_with_an_sd and self._tail_correction.sd > 1
        if self.spares_sd and has_slack and (loose := theta[:, -1] > pilot_sd).any():
            tighter = theta[loose]
            tighter[:, -1] = np.maximum(tighter[:, -1] / self._tail_correction.sd, pilot_sd)
            log_p[loose] = np.maximum(log_p[loose], self.guard.verdict(tighter).log_p)
        return log_p

    def _dispersion(self, estimate: Tensor) -> Tensor:
        least = _LEAST_DISPERSION if self.spares_sd else 1.0
        return self._tail_correction.raised(estimate).clamp(min=least)

    def _tensor(self, theta: Array) -> Tensor:
        return self.model.spikes.resolvable(self.pilot_law.theta.new_tensor(theta))

    def _on_all_rows(self, extended: Array, plane: Plane, moments: GradientMoments) -> Array:
        """The local test's log p, and with a gradient that of each side, as columns."""
        points, gradient = np.hsplit(extended, [len(self.space.names)])
        gradient = gradient if gradient.size else self.gradient(points)
        theta, n = self._tensor(points), self.n_rows
        sums = moments(theta, with_metric=bool(gradient.size))
        bounds = plane.bounds(theta, sums.infinite)
        total = plane.vector(sums.gradient.sum(dim=0))
        observed, expected = (plane.matrix(m.sum(dim=0)) for m in (sums.observed, sums.expected))
        local = local_test(total, observed, expected, bounds, n, self._dispersion)
        lost = sums.infinite.any(dim=1)
        if not self._beta and lost.any():
            at_overflow = self.model.log_p_at_overflow(theta[lost], self.sample).numpy()
            lost_rows = lost.numpy()
            local.log_p[lost_rows] = np.minimum(local.log_p[lost_rows], at_overflow)
        if not gradient.size:
            return local.log_p[:, None]
        z = theta.new_zeros(len(theta), 2)
        if plane.dim:
            along = plane.gradient(theta.new_tensor(gradient))
            z = side_scores(sums, plane, bounds, along, local.dispersion, self.moments.weights, n)
        return np.column_stack([local.log_p, special.log_ndtr(-z.numpy())])

    @property
    def fits(self) -> Array:
        return self.guard.fits

    @property
    def estimate(self) -> Array:
        """The fit to all rows."""
        return self.fits[0]

    @property
    def hints(self) -> Array:
        return np.vstack([self.fits, self.guard.hints])

    def around_fit(self, count: int, rng: np.random.Generator) -> Array:
        """θ a few standard errors from the fits, of which many are members. They seed a search."""
        seeds = [self.hints]
        for cell in self.guard.space.continuous_cells:
            for fit in self.fits[cell.holds(self.fits, beyond_window=True)][:1]:
                seeds.append(
                    around(self._tensor(fit[None]), cell, self.moments, self.n_rows, count, rng)
                )
        return np.vstack(seeds)

    @property
    def is_regular(self) -> bool:
        """Whether the set is one small body around the fit: that of a regression under `kl`, whose
        loss is convex, with residuals that no few rows dominate. Where a few do, the local test
        loses its power further out, and the set goes on there up to the guard's."""
        is_convex = self.model.has_one_minimum
        return (
            is_convex
            and self._tail_correction.effective_rows >= _REGULAR_ROWS
            and not self.few_rows
        )

    def candidates(self, near: Array, count: int, rng: np.random.Generator) -> Array:
        """Also θ from all over the guard's set, and the candidates beside them."""
        if self.is_regular or len(near) < 2 or not len(self._over_the_guards_set):
            return super().candidates(near, count, rng)
        wider = rng.permutation(self._over_the_guards_set)[: count // 2]
        beside_near = super().candidates(near, count // 4, rng)
        beside_wider = super().candidates(wider, count // 4, rng)
        return np.vstack([wider, beside_near, beside_wider])

    @cached_property
    def other_fits(self) -> Array:
        """The local test looks only at the gradient, so each local fit may have an island."""
        guard = self.guard
        loss = require_sharpenable(guard)
        if not isinstance(guard, FoldTest):
            guard = FoldTest(LocalFits(self.model, loss, self.sample), Studentized(), 0)
        return guard.other_fits

    @cached_property
    def _over_the_guards_set(self) -> Array:
        return over_the_guards_set(self.guard)

    def fingerprint(self, theta: Array) -> Array:
        """With further features for a mixture, scaled to vary about as its density does."""
        features = super().fingerprint(theta)
        components = self.model.components
        if components is None or not len(components.weights) or self.is_guard_alone:
            return features
        units = self.moments.axes.diag().numpy()
        even = theta.copy()
        even[:, components.weights] = 1 / len(components.weights)
        gaps = self._scale * spreads(theta, components, units, self.n_rows)
        return np.hstack([features, super().fingerprint(even) / self.n_rows**0.5, gaps])

    @cached_property
    def _scale(self) -> float:
        unit = self.divergence.scale(self.pilot_law, self.sample) if self.model.discrete else 1
        return unit / self.n_rows**0.5

    @property
    def details(self) -> dict[str, Any]:
        return self.guard.details | {"n_rows": self.n_rows, "method": "sharp"}

    @cached_property
    def few_rows(self) -> list[str]:
        with torch.no_grad():
            at_the_fit = self.moments.gradients(self._tensor(self.guard.first_fits[:1]))
        gradients, counts = (tensor.numpy() for tensor in at_the_fit)
        unit = "row" if self.sample.groups is None else "group"
        robust = None if self._beta else self.model.divergences.robust
        return few_rows_decide(gradients[:, ~self._held], counts, robust, unit)

    @cached_property
    def cautions(self) -> list[str]:
        return problem_for(self.model, self.sample).cautions("rows")

    @property
    def warnings(self) -> list[str]:
        of_the_rule = [text for text in self.guard.warnings if text not in self.guard.cautions]
        return self.cautions + of_the_rule + self.few_rows
