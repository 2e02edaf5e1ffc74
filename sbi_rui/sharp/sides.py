"""The two steps that raise and lower one quantity ψ most cheaply, and the loss's slope along them.

With G the model's own metric, y± maximises ±κ ∇ψᵀy − yᵀ(G + R/10)y/2 over the steps that stay in
the model. Each row contributes a = −gᵀy, and

    z± = Σa / √(max(Σa², φ Σ yᵀVy) + 10⁻⁵).

In a regression a row's step must not depend on its own covariates, so each fold of the rows takes
its step from the G of the others.
"""

import torch
from torch import Tensor

from sbi_rui.fitting.moments import Sums
from sbi_rui.sharp.local import inverse_root
from sbi_rui.sharp.steps import Plane, StepBounds, best_step

__all__ = ["side_scores"]

# The free step's length in that metric, times √N. It is finite so that the test changes smoothly as
# θ nears a face. A shorter one would feel a face later, and more abruptly.
_LENGTH = 0.3
_RIDGE = 0.1  # of R
_FLOOR = 1e-5  # under the root: a step that a face has all but stopped shows nothing


def side_scores(
    sums: Sums,
    plane: Plane,
    bounds: StepBounds,
    gradient: Tensor,
    dispersion: Tensor,
    weights: Tensor,
    n: int,
) -> Tensor:
    """(B, 2): z₊ and z₋. `gradient` is ∇ψ in the plane, and `weights` are the folds' sizes/N."""
    folds, count = len(weights), len(gradient)
    metric = plane.matrix(sums.metric)
    if folds > 1:
        metric = (metric.sum(dim=0) - metric) / (1 - weights)[:, None, None, None]
    root = inverse_root(metric.flatten(0, 1), _RIDGE / n)
    gradient = (
        (gradient / gradient.abs().amax(dim=1, keepdim=True)).nan_to_num(0, 0, 0).repeat(folds, 1)
    )
    reach = (gradient[:, None] @ root).norm(dim=(1, 2))
    pull = gradient * (_LENGTH / n**0.5 / reach.clamp(min=1e-300))[:, None]
    bounds = StepBounds(
        bounds.moves, bounds.low.repeat(2 * folds, 1), bounds.high.repeat(2 * folds, 1)
    )
    steps = best_step((root @ root.mT).repeat(2, 1, 1), torch.cat([pull, -pull]), bounds)
    steps = steps.reshape(2, folds, count, -1) @ plane.basis.T

    def total_square(matrices: Tensor) -> Tensor:
        return n * torch.einsum("sfbi,fbij,sfbj->sb", steps, matrices, steps)

    variance = torch.maximum(total_square(sums.observed), dispersion * total_square(sums.expected))
    return (
        -n * (steps * sums.gradient).sum(dim=(1, 3)) / (variance.clamp(min=0) + _FLOOR).sqrt()
    ).T
