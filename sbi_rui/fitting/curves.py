"""The fit of a user's function, which has only a start to go by.

Its window, its floors and the starts of any further search all come from its fits under `kl`.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import KL
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.by_differences import LossByDifferences, RowLosses
from sbi_rui.fitting.minima import Minimum
from sbi_rui.fitting.multistart import Plan, Solution, Step, multistart, promising
from sbi_rui.fitting.problem import Problem
from sbi_rui.fitting.sameness import distinct, nearest_first
from sbi_rui.fitting.scoring import descend
from sbi_rui.fitting.simplex import polished
from sbi_rui.models import Sample
from sbi_rui.models.nonlinear.base import SUBSAMPLE, NonlinearModel
from sbi_rui.models.nonlinear.differences import RowFunction
from sbi_rui.models.nonlinear.moves import beside, mutated
from sbi_rui.models.nonlinear.roughness import Roughness
from sbi_rui.models.nonlinear.scales import Scales
from sbi_rui.spaces import Space

__all__ = ["CurveProblem"]

_STARTS = 10  # random ones, at an effort of 1. More find more fits, and each costs as much.
_DRAWS = 20  # for each start. The best half of the starts are chosen by their values.
_TRIMMINGS, _TRIMMING = 4, 15  # refits to the rows that fit best, and the iterations of each
_KEPT_SHARE = 0.7  # of the rows. With fewer, a curve may leave out all that show its bend.
_REACH = 12.0  # of the window, in standard errors
_NEARLY_BEST, _NEAR = 12.0, 30.0  # in log likelihood, in reaches: other fits that the window holds
_FAR_BEHIND = 50.0  # in log likelihood, for each row: a fit so far behind the best is not listed
_BESIDE = np.array([1e-3, 0.02, 0.2])  # in standard errors: where to look beside an extreme member
_BACK, _NO_CHANGE = 0.75 ** np.arange(60), 1e-7  # shares of the way from the start; in a row's loss


class CurveProblem(Problem):
    model: NonlinearModel

    @property
    def fits(self) -> Array:
        """The local fits under `kl`, the best first. They depend on this sample alone."""

        def search() -> Array:
            rng = generator(0, "local fits")
            return self._search(self.model.starts(self.sample, rng), 1, rng)

        return self.sample.remembered((self.model.parameters, "fits"), search)

    def _search(self, starts: Array, effort: float, rng: np.random.Generator) -> Array:
        model, sample = self.model, self.sample
        subsample = sample.thinned(SUBSAMPLE, rng)
        step = _ScoringStep(model, sample)
        rough = step if subsample is sample else _ScoringStep(model, subsample)
        covariates, count, points = subsample.rows[:, :-1], max(2, round(_STARTS * effort)), []
        for criterion in rough.criteria:
            drawn = mutated(
                criterion, given := criterion.clip(starts), covariates, _DRAWS * count, rng
            )
            points.append(np.vstack([given, drawn[promising(criterion.values(drawn), count, rng)]]))
        solution = multistart(
            step,
            np.vstack(points),
            np.arange(len(points)).repeat([len(in_cell) for in_cell in points]),
            on_subsample=rough,
            moves=lambda fit, k: beside(rough.criteria[k], fit, covariates, rng),
        )
        if not len(solution):
            raise InputError(
                "The function is undefined at every θ that was tried. Change the starts."
            )
        model.require_a_minimum(rough.criteria[solution.problem[0]], starts[0], solution.points)
        fits = model.completed(solution.points, sample)
        start = np.where(model.parameters.space.cells[0].is_weight, fits[0], starts[0])
        with np.errstate(invalid="ignore"):
            return np.vstack(
                [_pulled_back(_likelihood(model, sample, fits[0]), fits[0], start), fits[1:]]
            )

    @property
    def _near_the_fit(self) -> RowLosses:
        return _likelihood(self.model, self.sample, self.fits[0])

    @property
    def _scales(self) -> Scales:
        return self._near_the_fit.scales(self.fits[0])

    @property
    def window(self) -> Space:
        return self.sample.remembered((self.model.parameters, "window"), self._window)

    def _window(self) -> Space:
        sample, fits = self.sample, self.fits
        units = len(sample.groups or ()) or sample.size
        reach = _REACH * np.linalg.norm(self._scales.axes, axis=1) / units**0.5
        values = self._near_the_fit(fits) @ sample.counts
        is_near = (abs(fits - fits[0]) < _NEAR * reach).all(axis=1)
        return self.model.window_around(fits[(values < values[0] + _NEARLY_BEST) & is_near], reach)

    @property
    def floors(self) -> dict[str, float]:
        return self.model.floors_below(self.fits[0], self.sample)

    def maximum_likelihood(self) -> Array:
        return self.fits[0].copy()

    def starts(self, rng: np.random.Generator) -> Array:
        """Fits to the rows that fit best, which outliers do not drag, and then the local fits."""
        robust = self.sample.remembered((self.model.parameters, "robust"), self._robust_fits)
        return np.vstack([robust, self.fits[:6]])

    def _robust_fits(self) -> Array:
        model, sample = self.model, self.sample
        criterion = model.criterion(sample, model.parameters.space.cells[0])
        theta = criterion.clip(np.vstack([self.fits[0], model.starts(sample, generator(0))[0]]))
        for _ in range(_TRIMMINGS):
            losses = criterion.losses(criterion.terms(theta))
            kept = losses <= np.quantile(losses.clip(max=1e300), _KEPT_SHARE, axis=1)[:, None]
            trimmed = replace(criterion, weights=sample.counts * (kept + 1e-12))
            theta = descend(trimmed, theta, _TRIMMING)[0]
        pairs = zip(theta, kept, strict=True)
        return np.vstack(
            [model.completed(fit[None], sample.where(rows | ~rows.any())) for fit, rows in pairs]
        )

    def loss(self, divergence: RowWise, space: Space, near: Array) -> RowLoss:
        return LossByDifferences(self.model, divergence, self.sample, space, near)

    def many_starts(
        self, rough: RowLoss, subsample: Sample, effort: float, rng: np.random.Generator
    ) -> Array:
        fits = self.fits if effort <= 1 else self._search(self.fits, effort, rng)
        losses, sample = self._near_the_fit, self.sample
        if losses.roughness(self.fits[0]) > Roughness.SMOOTH:
            steps = self._scales.axes.T / sample.size**0.5
            best = polished(lambda theta: losses(theta) @ sample.counts, fits[0], steps, rng)
            fits = np.vstack(
                [self.model.parameters.space.cells[0].into_model(best[None]), fits[1:]]
            )
        return np.vstack([fits, self.starts(rng)]) if rough.divergence.beta else fits

    def in_order(self, minima: list[Minimum], loss: RowLoss) -> list[Minimum]:
        coordinates = loss.coordinates
        steps = coordinates.step(coordinates.of(self.fits[0]), np.array([m.x for m in minima]))
        values = np.array([minimum.value for minimum in minima])
        return [minima[k] for k in nearest_first(values, np.linalg.norm(steps, axis=1))]

    def cautions_at(self, witnesses: Array) -> list[str]:
        model, sample = self.model, self.sample
        steps = np.diag(self._scales.lengths) / sample.size**0.5
        steps = np.vstack([size * steps for size in np.r_[_BESIDE, -_BESIDE]])
        nearby = (witnesses[:, None] + steps).reshape(-1, len(steps.T))
        low, high = model.bounds
        nearby = nearby[((nearby > low) & (nearby < high) | (low == high)).all(axis=1)]
        if not len(nearby):
            return []
        defined = model.on_rows(model.is_defined, torch.from_numpy(sample.rows))(nearby)
        return [
            f"The model is undefined at θ = ({model.parameters.space.describe(theta)}), just "
            "beyond an end. Such θ are left out, so that end may be set by the function and not by "
            "the data. If no such θ is possible, say so with bounds. Otherwise rewrite the "
            "function, so that it gives no NaN there."
            for theta in nearby[~defined.all(axis=1)][:1]
        ]


def _likelihood(model: NonlinearModel, sample: Sample, near: Array) -> RowLosses:
    return RowLosses(model, KL(), sample, model.loss_unit(near, sample))


class _ScoringStep(Step[Solution]):
    """Each cell is a problem. Points are θ, without what the model finds in closed form."""

    plan = Plan(trial=25, finalists=3, finish=600, rounds=4, kept=10, polish=30, follow=150)

    def __init__(self, model: NonlinearModel, sample: Sample) -> None:
        self._model, self._sample = model, sample
        self.criteria = [model.criterion(sample, cell) for cell in model.parameters.space.cells]

    def descend(self, starts: Array, problem: Array, iterations: int) -> Solution:
        """None counts as converged, since a kink can stop it anywhere."""
        theta, values = starts.copy(), np.empty(len(starts))
        for k in np.unique(problem):
            within = problem == k
            theta[within], values[within] = descend(self.criteria[k], starts[within], iterations)
        return Solution(theta, values, problem, *np.zeros((2, len(theta)), bool))

    def least_gain(self, value: float) -> float:
        return 1e-4 * abs(value) / self._sample.size

    @np.errstate(all="ignore")
    def distinct(self, solution: Solution) -> Solution:
        model, sample = self._model, self._sample
        if not len(solution := solution[np.isfinite(solution.values)]):
            return solution
        completed = partial(model.completed, sample=sample)
        losses = _likelihood(
            model, sample, completed(solution.points[[solution.values.argmin()]])[0]
        )
        values = np.nan_to_num(losses(completed(solution.points)) @ sample.counts, nan=np.inf)
        start, sizes = model.parameters.start, model.parameters.sizes
        gaps = np.square(np.arcsinh(solution.points / sizes) - np.arcsinh(start / sizes))
        order = nearest_first(values, gaps[:, : len(start) - model.ends_with_an_sd].sum(axis=1))
        order = order[values[order] <= values.min() + _FAR_BEHIND * sample.size]
        ranked = replace(solution, values=values)[order]
        rule = ranked.problem, lambda theta: losses(completed(theta)), sample.counts
        return ranked[distinct(ranked, *rule, most=self.plan.kept)]


def _pulled_back(losses: RowFunction, fit: Array, start: Array) -> Array:
    """Each parameter that has run off, as far back toward its start as changes no row's loss."""
    for j in range(len(fit)):
        theta = np.tile(fit, (len(_BACK), 1))
        theta[:, j] = start[j] + _BACK * (fit[j] - start[j])
        if not abs(np.diff(losses(theta[:2]), axis=0)).max() < _NO_CHANGE:
            continue
        values = losses(theta)
        is_level = abs(values - values[0]).max(axis=1) < _NO_CHANGE
        fit = theta[np.cumprod(is_level).sum() - 1]
    return fit
