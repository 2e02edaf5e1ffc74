"""A Poisson regression's θ that give some row an extreme rate, as a miscoded covariate can."""

import math

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.base import Model
from sbi_rui.models.regression.predictors import Predictors
from sbi_rui.models.sample import Sample

__all__ = ["diagnostics", "log_p", "lowered"]

_HIGHEST_LOG_RATE = 300.0  # its square still fits in float64
# The total that was seen stands in for its mean, and may be far lower if the tail is heavy. With
# this margin the test spends none of α that could be measured.
_MARGIN = 1e3
_LOOKED_AT, _FAR_BEHIND = 50, -1e15  # members beyond the window; a row's log density


def lowered(log_rate: Tensor) -> Tensor:
    """Extreme rates, lowered together. Their ratios decide a studentized score, so a plain cap
    would make them equal, and give the set an end that is not there."""
    if log_rate.amax() <= _HIGHEST_LOG_RATE:
        return log_rate
    excess = (log_rate.amax(dim=1, keepdim=True) - _HIGHEST_LOG_RATE).clamp_(min=0)
    return torch.maximum(log_rate - excess, log_rate.clamp(max=_HIGHEST_LOG_RATE / 2))


def log_p(predictors: Predictors, theta: Tensor, sample: Sample) -> Tensor:
    """(B,). It is 0 unless some row's rate is over 1,000 times the sum of all the counts.

    At the closest fit under `kl`, the rates add up on average to about what the counts do. By
    Markov's inequality, one rate is then R times the counts' mean total with a chance under 1/R.
    """
    rows = theta.new_tensor(sample.rows)
    total = float(sample.counts @ sample.rows[:, -1]) + 1
    highest = [lowered(predictors.at(chunk, rows)[0]).amax(dim=1) for chunk in theta.split(16)]
    return (math.log(_MARGIN * total) - torch.cat(highest)).clamp(max=0)


def diagnostics(model: Model, sample: Sample, members: Array) -> list[str]:
    rows = torch.tensor(sample.rows)
    members = members[-_LOOKED_AT:]
    least = [float(model.log_density(torch.tensor(theta[None]), rows).min()) for theta in members]
    if np.min(least, initial=0) > _FAR_BEHIND:
        return []
    return [
        "Some θ give a few rows an absurd rate. Those rows then outweigh all the others, and the "
        "test cannot reject. The result allows for such θ, and may say little. Look for a "
        "miscoded covariate or a rare category, or use 'density_power'."
    ]
