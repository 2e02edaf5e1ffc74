"""The local test: does any step from θ lower the loss by more than chance would?

With ḡ the mean gradient, V̂ and V its observed and expected second moments, and R = I/N:

1. φ = max(1, the median eigenvalue of V̂ + R relative to V + R), the dispersion.
2. M is the larger of V̂ + R and φV + R, axis by axis, when the two are diagonalised together.
3. Q = N max (−2 ḡᵀy − yᵀMy), over the steps y that stay in the model.
4. At the projection Q is at most about Σ d_j χ²₁, with d_j = 1 − the eigenvalues of R M⁻¹.

V̂ alone would reject the truth where a direction rests on rare rows, and V alone where the model is
wrong. Directions that the model cannot tell apart get d_j near 0, and so cost almost nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.sharp.steps import StepBounds, best_step

__all__ = ["Local", "inverse_root", "local_test"]

_NO_FREEDOM = 1e-9  # a Σ d_j below this is rounding, and nothing is tested


class Local(NamedTuple):
    log_p: Array
    dispersion: Tensor


def local_test(
    gradient: Tensor,
    observed: Tensor,
    expected: Tensor,
    bounds: StepBounds,
    n: int,
    dispersion_from: Callable[[Tensor], Tensor],
) -> Local:
    """ḡ is (B, d), and V̂ and V are (B, d, d), in the coordinates of the `bounds`.

    `dispersion_from` turns the median eigenvalue into φ.
    """
    if not (dim := gradient.shape[1]):
        return Local(np.zeros(len(gradient)), gradient.new_ones(len(gradient)))
    ridge = torch.eye(dim).to(gradient) / n
    variances, axes = torch.linalg.eigh(expected)  # these axes serve every φ, since R is round

    def whitening(dispersion: Tensor | float) -> Tensor:
        return axes * (dispersion * variances.clamp(min=0) + 1 / n).rsqrt()[:, None]

    root = whitening(1.0)
    ratios, turn = torch.linalg.eigh(root.mT @ (observed + ridge) @ root)
    dispersion = dispersion_from((ratios[:, (dim - 1) // 2] + ratios[:, dim // 2]) / 2)
    if (moved := dispersion != 1).any():
        root = whitening(dispersion[:, None])
        seen = root[moved].mT @ (observed[moved] + ridge) @ root[moved]
        ratios[moved], turn[moved] = torch.linalg.eigh(seen)
    root = root @ turn * ratios.clamp(min=1).rsqrt()[:, None]
    inverse = root @ root.mT  # of M

    step = best_step(inverse, -gradient, bounds)
    length = torch.linalg.solve_ex(root, step)[0].square().sum(dim=1)  # yᵀMy
    statistic = n * (-2 * (gradient * step).sum(dim=1) - length).nan_to_num(0).clamp(min=0)
    weights = n * ridge - inverse / n  # its eigenvalues are the d_j
    trace = weights.diagonal(dim1=1, dim2=2).sum(dim=1)
    trace_of_square = weights.square().sum(dim=(1, 2))
    return Local(_log_tail(*(t.numpy() for t in (statistic, trace, trace_of_square))), dispersion)


def inverse_root(matrix: Tensor, ridge: float) -> Tensor:
    """A W for which W Wᵀ is the inverse of the matrix plus `ridge` I."""
    identity = torch.eye(matrix.shape[-1]).to(matrix)
    lower, failed = torch.linalg.cholesky_ex(matrix + ridge * identity)
    if not failed.any():
        return torch.linalg.solve_triangular(lower.mT, identity, upper=True)
    variances, axes = torch.linalg.eigh(matrix)  # rounding has outweighed the ridge
    return axes * (variances.clamp(min=0) + ridge).rsqrt()[..., None, :]


def _log_tail(statistic: Array, trace: Array, trace_of_square: Array) -> Array:
    """log P(Σ d_j χ²₁ > Q), by a scaled χ² with the same two moments, from Σ d_j and Σ d_j²."""
    log_p = np.zeros(len(statistic))
    tested = trace > _NO_FREEDOM
    shape = trace[tested] ** 2 / trace_of_square[tested] / 2
    x = statistic[tested] * trace[tested] / trace_of_square[tested] / 2
    tail = special.gammaincc(shape, x)
    far = special.xlogy(shape - 1, x + 1e-300) - x - special.gammaln(shape)  # where it underflows
    log_p[tested] = np.where(tail > 1e-300, np.log(tail.clip(1e-300)), far.clip(max=-690))
    return log_p
