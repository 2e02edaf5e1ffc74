"""From a model and a sample to their loss and its local minima."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.by_differences import LossByDifferences
from sbi_rui.fitting.descents import NEGLIGIBLE, subsample_of
from sbi_rui.fitting.minima import Minimum, local_minima
from sbi_rui.fitting.of_models import ModelLoss
from sbi_rui.fitting.of_regressions import RegressionLoss
from sbi_rui.fitting.pilot import floored
from sbi_rui.models import Model, Sample
from sbi_rui.models.nonlinear.base import NonlinearModel
from sbi_rui.models.regression.base import Regression
from sbi_rui.spaces import Space

__all__ = ["loss_for", "minima_of"]

_WORK = 2e6  # starts × rows × parameters, at an effort of 1: about a second
_LEAST_STARTS, _MOST_STARTS = 6, 24
_MOST_DRAWS = 3  # of the model's own starts, at an effort of 1
_REMOTE_FITS = 5  # the best that remote starts lead to. The poorest are plateaus, and no minima.


def loss_for(
    model: Model, divergence: RowWise, sample: Sample, space: Space, near: Array
) -> RowLoss:
    if isinstance(model, Regression):
        return RegressionLoss(model, divergence, sample, space, near)
    if isinstance(model, NonlinearModel):
        return LossByDifferences(model, divergence, sample, space, near)
    return ModelLoss(model, divergence, sample, space, near)


def minima_of(
    model: Model, loss: RowLoss, known: Array, is_robust: bool, seed: int, effort: float
) -> list[Minimum]:
    """`known` are good fits. One that has run off is pulled back, to where it has a gradient."""
    sample = loss.sample
    rng = generator(seed, "local fits")
    subsample = sample if loss.has_one_minimum else subsample_of(sample, rng)
    if loss.has_one_minimum:
        known = starts = np.array([model.as_pilot(sample, fit) for fit in known])
    elif (model_fits := model.local_fits(sample, effort, rng)) is None:
        starts = _starts(model, loss.on(subsample), effort, rng)
        starts = np.vstack([starts, model.regrouped(subsample, known, rng)])
    else:
        starts = np.vstack([model_fits, model.starts(sample, rng)]) if is_robust else model_fits
    space = floored(model, sample)
    remote = (
        known[:0] if loss.has_one_minimum else model.remote_starts(subsample, known[0], effort, rng)
    )
    if len(remote):
        remote_fits = local_minima(loss.on(subsample), known, remote, space, None, subsample)
        starts = np.vstack([starts, *(minimum.theta for minimum in remote_fits[:_REMOTE_FITS])])
    minima = local_minima(loss, known, starts, space, model.components, subsample)
    if not minima:
        raise InputError(
            "No θ that was tried gives every row a positive density. Widen the bounds, or use "
            "'density_power'."
        )
    if not isinstance(model, NonlinearModel):
        return minima
    return _nearest_first(minima, starts[0], loss)


def _nearest_first(minima: list[Minimum], start: Array, loss: RowLoss) -> list[Minimum]:
    """Of the fits that tie for the best, as mirror images do, the nearest to the start is first."""
    tied = [minimum for minimum in minima if minimum.value < minima[0].value + NEGLIGIBLE]
    x = loss.coordinates.of(start)
    nearest = min(
        tied, key=lambda minimum: float(np.linalg.norm(loss.coordinates.step(x, minimum.x)))
    )
    return [nearest, *(minimum for minimum in minima if minimum is not nearest)]


def _starts(model: Model, loss: RowLoss, effort: float, rng: np.random.Generator) -> Array:
    """The model's own, for the sample and for its cores: the best half, and others at random."""
    sample, coordinates = loss.sample, loss.coordinates
    affordable = _WORK / (len(sample.rows) * len(coordinates.axes))
    count = max(2, int(effort * np.clip(affordable, _LEAST_STARTS, _MOST_STARTS)))
    draws = [model.starts(core, rng) for core in model.cores(sample, rng)]
    for k in range(max(1, round(_MOST_DRAWS * effort))):
        if not k or sum(map(len, draws)) < count:
            draws.append(model.starts(sample, rng))
    if len(theta := np.unique(np.vstack(draws), axis=0)) <= count:
        return theta
    with np.errstate(all="ignore"):
        order = (loss.values(coordinates.of(theta)) @ loss.counts).argsort()
    return theta[np.r_[order[: count // 2], rng.permutation(order[count // 2 :])[: count // 2]]]
