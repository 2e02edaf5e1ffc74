"""A test of a Poisson regression's θ at rates so absurd that the local test cannot be worked out.

At the closest fit under `kl`, the rates add up on average to about what the counts do. By Markov's
inequality, the chance that one rate is R times the counts' mean total is then about 1/R at most.
"""

import math

import torch
from torch import Tensor

from sbi_rui.models import Sample
from sbi_rui.models.poisson_regression import PoissonRegression

__all__ = ["log_p_of_rates"]

# The total that was seen stands in for its mean, and may be far lower if the tail is heavy. With
# this margin the test spends none of α that could be measured.
_MARGIN = 1e3


def log_p_of_rates(model: PoissonRegression, theta: Tensor, sample: Sample) -> Tensor:
    """(B,). It is 0 unless some row's rate is over 1,000 times the sum of all the counts."""
    rows, total = theta.new_tensor(sample.rows), float(sample.counts @ sample.rows[:, -1]) + 1
    highest = [model.row_moments(own, rows, 0)[2][0].amax(dim=1) for own in theta.split(16)]
    return (math.log(_MARGIN * total) - torch.cat(highest).log()).clamp(max=0)
