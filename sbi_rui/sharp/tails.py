"""How a regression under `kl` corrects for heavy-tailed residuals. Light tails need no correction.

A sample that has missed the tail looks both too low and too tight, and the dispersion φ, which is
estimated from the same rows, then hides neither. Two corrections mend that. Both come from the
Pearson residuals r at the fit to all N rows, through ν = (Σr²)²/Σr⁴: the effective number of rows
behind their variance. N/ν is their kurtosis. Both corrections vanish as N grows. For rows in
groups, r is a group's sum of residuals, and N the number of groups.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models import Model, Sample
from sbi_rui.models.conditional import ConditionalModel

__all__ = ["TailCorrection", "tail_correction_for"]

# An estimated dispersion is raised by the share _RAISE (1/ν − 1/_ENOUGH_ROWS), which is the order
# of a two-sided test's error. More would cover better, and widen intervals on a few hundred rows.
_RAISE, _ENOUGH_ROWS = 6.0, 30.0
# The guard also tries an sd whose log is lower by _SLACK √((kurtosis − _LIGHT)/N). A sample that
# misses the tail understates its kurtosis too, so this is several of the sample's standard errors.
_SLACK, _LIGHT = 4.0, 4.0


class TailCorrection(NamedTuple):
    """Factors, each 1 or more, by which the dispersion and a linear regression's sd may be low."""

    dispersion: float = 1.0
    sd: float = 1.0
    effective_rows: float = 0.0  # ν, where it was worked out

    def raised(self, estimate: Tensor) -> Tensor:
        """φ from its estimate. The model's own value, 1, is no estimate, and so stays as it is."""
        below, above = estimate * self.dispersion, 1 + (estimate - 1) * self.dispersion
        return torch.where(estimate < 1, below.clamp(max=1), above)


def tail_correction_for(model: Model, beta: float, sample: Sample, fit: Array) -> TailCorrection:
    """`density_power` bounds each row's say, and needs none."""
    if beta or not (isinstance(model, ConditionalModel) and model.has_density):
        return TailCorrection()
    rows = torch.tensor(sample.rows)
    closed = model.maximum_likelihood(sample) if model.has_one_minimum else None
    theta = torch.tensor((fit if closed is None else closed)[None])
    residuals = model.residuals(theta, rows)[0].nan_to_num(0, 0, 0).numpy()
    counts = sample.counts
    if sample.groups is not None:
        residuals, counts = sample.groups.matrix @ residuals, np.ones(len(sample.groups))
    if not residuals.any():
        return TailCorrection()
    squares = (residuals / abs(residuals).max()) ** 2
    effective_rows = float((counts @ squares) ** 2 / (counts @ squares**2))
    return TailCorrection(
        1 + _RAISE * max(1 / effective_rows - 1 / _ENOUGH_ROWS, 0),
        math.exp(_SLACK * math.sqrt(max(1 / effective_rows - _LIGHT / counts.sum(), 0))),
        effective_rows,
    )
