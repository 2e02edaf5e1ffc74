"""Warnings of members that the test accepts only because a few rows outweigh all the others."""

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.models import Model, Sample
from sbi_rui.models.mixture import Mixture
from sbi_rui.models.poisson_regression import PoissonRegression
from sbi_rui.protocol import InvertibleTest

__all__ = ["doubts_of"]

_LOOKED_AT, _CARRIED = 1000, 2.0  # members; the score by which a spike must carry one to matter
_FAR_ONES, _ABSURD = 50, -1e15  # members beyond the window; a row's log density


def doubts_of(
    test: InvertibleTest, model: Model, sample: Sample, members: Array, boundary: float, loss: str
) -> list[str]:
    if isinstance(model, Mixture):
        return _of_light_components(test, model, members[-_LOOKED_AT:], boundary)
    if isinstance(model, PoissonRegression) and loss == "kl":
        return _of_absurd_rates(model, sample, members[~test.space.holds(members)][-_FAR_ONES:])
    return [] if model.components is None else _of_spikes(test, sample, members, boundary)


def _of_spikes(test: InvertibleTest, sample: Sample, members: Array, boundary: float) -> list[str]:
    if not (rigid := test.rigid(members)).any():
        return []
    beside = members + rigid * 1e-3 * sample.spread  # each spike, moved off its row
    if (test.scores(beside[rigid.any(axis=1)]) <= boundary).all():
        return []
    return [
        "A component with an sd near 0 can sit on a single row and outweigh all the others, so "
        "that the test accepts almost any other components. The result allows for such θ, "
        "and may say little. Bound sd below by the narrowest component that could be real, as "
        f"in sd=({sample.spread / 20:.1g}, {float(f'{10 * sample.spread:.1g}'):g})."
    ]


def _of_light_components(
    test: InvertibleTest, model: Mixture, members: Array, boundary: float
) -> list[str]:
    spiked = model.spiked(members)
    without, spiked = members[spiked.any(axis=1)], spiked[spiked.any(axis=1)]
    without[:, : model.width] *= ~spiked
    if not (test.scores(test.space.cells[0].into_model(without)) > boundary + _CARRIED).any():
        return []
    return [
        "A light, narrow component can sit on a single row and outweigh the rest, so that the "
        "test accepts poor fits. The result allows for such θ, and may say little. Use 'kl', "
        "or give sd a higher lower bound: the narrowest component that could be real."
    ]


def _of_absurd_rates(model: Model, sample: Sample, members: Array) -> list[str]:
    rows = torch.tensor(sample.rows)
    least = [float(model.log_density(torch.tensor(own[None]), rows).min()) for own in members]
    if np.min(least, initial=0) > _ABSURD:
        return []
    return [
        "Some θ give a few rows an absurd rate. Those rows then outweigh all the others, and the "
        "test cannot reject. The result allows for such θ, and may say little. Look for a "
        "miscoded covariate or a rare category, or use 'density_power'."
    ]
