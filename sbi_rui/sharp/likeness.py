"""A quadratic in θ that stands in for the sums over many rows, near the fit.

The sums are smooth, and with many rows the set is small. The kinks that give a set its corners all
come after the sums, and so survive. It serves only to choose where the exact test should look.
"""

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.sharp.sums import Summer, Sums

__all__ = ["likeness_of"]

_POINTS_A_TERM = 3
_ROWS_A_TERM = 30  # with fewer, the rows themselves are about as quick


def likeness_of(summer: Summer, theta: Array, rows: int) -> Summer | None:
    """Fitted at some of these θ. None if they are too few, or if it would save little."""
    width = theta.shape[1]
    terms = (width + 1) * (width + 2) // 2
    if rows < _ROWS_A_TERM * terms or len(theta) < 2 * terms:
        return None
    return _Quadratic(summer, summer.axes.new_tensor(theta[: _POINTS_A_TERM * terms]))


class _Quadratic(Summer):
    def __init__(self, exact: Summer, theta: Tensor) -> None:
        self.axes, self.shares, self._centre = exact.axes, exact.shares, theta.mean(dim=0)
        self._whitening = torch.linalg.inv(exact.axes).T
        self._whitening /= ((theta - self._centre) @ self._whitening).std(dim=0).clamp(min=1e-12)
        self._pairs = torch.triu_indices(theta.shape[1] + 1, theta.shape[1] + 1)
        fitting = torch.linalg.pinv(self._terms(theta), rtol=1e-8)
        fields = exact(theta, with_metric=True)[:-1]
        self._coefficients = [fitting @ field.flatten(2) for field in fields]

    def _terms(self, theta: Tensor) -> Tensor:
        u = torch.cat([torch.ones_like(theta[:, :1]), (theta - self._centre) @ self._whitening], 1)
        return u[:, self._pairs[0]] * u[:, self._pairs[1]]

    def __call__(self, theta: Tensor, with_metric: bool) -> Sums:
        terms = self._terms(theta)
        slope, *matrices = (terms @ own for own in self._coefficients)
        observed, expected, metric = (matrix.unflatten(2, self.axes.shape) for matrix in matrices)
        return Sums(slope, observed, expected, metric, torch.zeros_like(theta, dtype=torch.bool))
