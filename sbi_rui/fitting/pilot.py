"""Fitting pilots: minimum divergence from several starts, for many samples at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences import MMD, Divergence
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.certified import certified, is_large, with_fewer_components
from sbi_rui.fitting.descents import Task, fit_tasks, subsample_of
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.minima import Search, best_by_cell
from sbi_rui.fitting.multistart import NEGLIGIBLE
from sbi_rui.models import Law, Model, Sample
from sbi_rui.models.smooth import why_not_smooth
from sbi_rui.models.univariate.count_mixture import CountMixture
from sbi_rui.models.univariate.normal import unrounded
from sbi_rui.spaces import Space

__all__ = [
    "admitting",
    "checked_pilot",
    "fit_cells",
    "fit_pilots",
    "fit_thoroughly",
    "fits_beside",
    "window_for",
]

_FURTHER_SEEDS = 1, 2, 3


def window_for(model: Model, divergence: Divergence, sample: Sample) -> Space:
    """Where a search starts. Outliers count only if the fit may follow them, as under `kl`."""
    follows = divergence.is_likelihood or model.components is not None
    return problem_for(model, sample if follows else model.trimmed(sample)).window


def admitting(model: Model, pilots: Sequence[Any], sample: Sample) -> Model:
    """The model, without its floor from rounding if a pilot of the user's lies below that."""
    if (without_floor := unrounded(model)) is model:
        return model
    space = problem_for(model, sample).window
    holds_all = all(
        space.holds(space.batch(pilot)[0], beyond_window=True).all() for pilot in pilots
    )
    return model if holds_all else without_floor


def checked_pilot(theta: Any, space: Space) -> Array:
    """One θ of the model, as (1, P)."""
    pilot = space.batch(theta)[0]
    if len(pilot) != 1:
        raise InputError(f"The pilot must be one θ, not {len(pilot)}.")
    if not space.holds(pilot, beyond_window=True)[0]:
        raise InputError(
            f"The pilot ({space.describe(pilot[0])}) lies outside the model {space}, which would "
            "void the coverage. Keep it within the bounds, with weights that sum to 1."
        )
    return pilot


def fit_pilots(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    """The best θ for each sample, inside the model. Each depends on its own sample alone."""
    fits = [by_cell[0] for by_cell in fit_cells(model, divergence, samples, seeds)]
    return list(map(model.as_pilot, samples, fits)) if divergence.is_likelihood else fits


def fit_cells(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    """For each sample, the best θ in each cell of the space, (cells, P), the best of all first."""
    if not is_large(model):
        return _searched(model, divergence, samples, seeds)
    problems = zip(samples, seeds, strict=True)
    return [_of_a_large_mixture(model, divergence, *problem) for problem in problems]


def _of_a_large_mixture(model: Model, divergence: Divergence, sample: Sample, seed: int) -> Array:
    assert isinstance(model, CountMixture)
    if best := certified(model, divergence, sample):
        return best.pilot
    fewer = with_fewer_components(model, sample)
    fits = _searched(fewer or model, divergence, [sample], [seed])[0]
    return fits if fewer is None else model.filled(fits)


def _searched(
    model: Model, divergence: Divergence, samples: Sequence[Sample], seeds: Sequence[int]
) -> list[Array]:
    with one_thread():
        fits = _guided(model, divergence, samples, samples, seeds)
        if divergence.is_likelihood and model.components is None:  # it has no other basin
            return fits
        problems = zip(samples, seeds, fits, strict=True)
        return [_challenged(model, divergence, *problem) for problem in problems]


def fit_thoroughly(
    model: Model, divergence: Divergence, sample: Sample, fits: Array, hints: Array
) -> Array:
    """The `fits`, or better ones. A poor pilot only costs width, but an estimate that is quoted
    must be the best θ, so a mixture also starts from the `hints` and under further seeds."""
    if model.components is None or with_fewer_components(model, sample):
        return fits
    copies = [sample] * len(_FURTHER_SEEDS)
    with one_thread():
        hinted = fit_tasks(
            model, divergence, [Task(sample, sample, problem_for(model, sample).floored, 0, hints)]
        )
        for rival in hinted + _guided(model, divergence, copies, copies, _FURTHER_SEEDS):
            sound = not problem_for(model, sample).on_floors(rival[0]).any()
            if sound and _beats(model, divergence, sample, rival[0], fits[0]):
                fits = rival
    return fits


def fits_beside(model: Model, divergence: Divergence, sample: Sample, fits: Array) -> Array:
    """The local fits that a mixture's `moves` lead to. A descent of the score would often stall,
    since the score levels off where a few rows are fitted very badly."""
    if model.components is None or not (len(fits) and isinstance(divergence, RowWise)):
        return fits[:0]
    rng = generator(0, "regrouped")
    starts = model.moves(sample, fits, 1.0, rng)
    if not len(starts) or why_not_smooth(model, torch.tensor(fits[:1])):
        return fits[:0]
    problem, subsample = problem_for(model, sample), subsample_of(sample, rng)
    space = problem.floored
    with one_thread():
        loss = problem.loss(divergence, space, fits[0])
        minima = Search(loss, space, model.components, subsample).from_starts(starts)
    return np.reshape([minimum.theta for minimum in minima], (-1, fits.shape[1]))


def _challenged(
    model: Model, divergence: Divergence, sample: Sample, seed: int, fits: Array
) -> Array:
    """The fits, unless one that starts from a core of the sample is clearly better.

    Bad rows can set the first fit's window and starts, and so trap it far from the best θ.
    """
    rng = generator(seed, "cores")
    subsample = subsample_of(sample, rng)
    for core in model.cores(subsample, rng):
        rival = _guided(model, divergence, [subsample], [core], [seed])[0]
        if not problem_for(model, core).on_floors(rival[0]).any() and _beats(
            model, divergence, sample, rival[0], fits[0]
        ):
            fits = (
                rival
                if subsample is sample
                else _guided(model, divergence, [sample], [core], [seed])[0]
            )
    return fits


def _beats(
    model: Model, divergence: Divergence, sample: Sample, rival: Array, incumbent: Array
) -> bool:
    both = Law(model, torch.tensor(np.array([rival, incumbent])))
    with torch.no_grad():
        losses = divergence.loss(both, *map(torch.tensor, divergence.evidence(model, sample)))
        unit = divergence.scale(both.take(slice(1)), sample)
    return bool((losses[1] - losses[0]) * sample.size > NEGLIGIBLE * unit)


def _guided(
    model: Model,
    divergence: Divergence,
    samples: Sequence[Sample],
    guides: Sequence[Sample],
    seeds: Sequence[int],
) -> list[Array]:
    """Fits to the samples. Each takes its window, its starts and its coordinates from its guide."""
    if problem_for(model, samples[0]).takes_newton_steps:
        assert isinstance(divergence, RowWise)
        problems = zip(samples, guides, seeds, strict=True)
        return [_by_newton(model, divergence, *problem) for problem in problems]
    whiteners = [w for guide in guides if (w := problem_for(model, guide).whitener())]
    if not whiteners:
        return _fit(model, divergence, samples, guides, seeds)
    fits = []
    for sample, guide, seed, (whiten, restore) in zip(
        samples, guides, seeds, whiteners, strict=True
    ):
        rows = whiten(sample)
        guide = rows if guide is sample else whiten(guide)
        fits.append(restore(_fit(model, divergence, [rows], [guide], [seed])[0]))
    return fits


def _by_newton(
    model: Model, divergence: RowWise, sample: Sample, guide: Sample, seed: int
) -> Array:
    rng = generator(seed, "pilot")
    subsample, guiding = subsample_of(sample, rng), problem_for(model, guide)
    starts = problem_for(model, subsample if guide is sample else guide).starts(rng)
    loss = problem_for(model, sample).loss(divergence, guiding.window, starts[0])
    if not (minima := Search(loss, guiding.floored, None, subsample).from_starts(starts)):
        raise InputError("No θ that was tried gives every row a positive density.")
    return best_by_cell(minima)


def _fit(
    model: Model,
    divergence: Divergence,
    samples: Sequence[Sample],
    guides: Sequence[Sample],
    seeds: Sequence[int],
) -> list[Array]:
    """In closed form where there is one that respects the bounds, and else by descents."""
    problems = zip(samples, guides, seeds, strict=True)
    tasks = [
        Task(sample, guide, problem_for(model, guide).floored, seed)
        for sample, guide, seed in problems
    ]
    fits: dict[int, Array] = {}
    for k, task in enumerate(tasks):
        closed = (
            problem_for(model, task.sample).maximum_likelihood()
            if divergence.is_likelihood
            else None
        )
        if closed is not None and len(task.space.cells) == 1 and task.space.holds(closed[None])[0]:
            fits[k] = closed[None]
    rest = [k for k in range(len(tasks)) if k not in fits]
    together = model.work.fits_in_batches and not isinstance(divergence, MMD)
    for group in [rest] if together and rest else [[k] for k in rest]:
        descended = fit_tasks(model, divergence, [tasks[k] for k in group])
        fits.update(zip(group, descended, strict=True))
    return [fits[k] for k in range(len(tasks))]
