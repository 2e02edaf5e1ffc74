"""Quadratics in θ that stand in for a regression's sums over many rows, near the fit.

The sums are smooth, and with many rows the set is small. The kinks that give a set its corners all
come after the sums, and so survive. A likeness serves only to choose where the exact test looks.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import InvertibleTest, Verdict
from sbi_rui.sharp.sums import Summer, Sums
from sbi_rui.splitting.single import SplitTest

__all__ = ["GuardLikeness", "Quadratic", "SummerLikeness"]

_POINTS_A_TERM = 3
_ROWS_A_TERM = 30  # with fewer, the rows themselves are about as quick
_LEAST_WORK = 2e5  # rows × terms. Below this it saves seconds, and may rank the corners wrongly.


class Quadratic:
    """Least squares in the terms of a quadratic, at the first of the given θ: its `points`."""

    def __init__(self, theta: Array, axes: Tensor) -> None:
        self.points = axes.new_tensor(theta[: _POINTS_A_TERM * _count(theta)])
        self._centre, self._whitening = self.points.mean(dim=0), torch.linalg.inv(axes).T
        spread = ((self.points - self._centre) @ self._whitening).std(dim=0)
        self._whitening = self._whitening / spread.clamp(min=1e-12)
        self._pairs = torch.triu_indices(len(axes) + 1, len(axes) + 1)
        self._fitting = torch.linalg.pinv(self.terms(self.points), rtol=1e-8)

    @staticmethod
    def pays(theta: Array, rows: int) -> bool:
        """Whether these θ are enough to fit one, and the rows many enough to be worth it."""
        terms = _count(theta)
        return rows >= max(_ROWS_A_TERM * terms, _LEAST_WORK / terms) and len(theta) >= 2 * terms

    def terms(self, theta: Tensor) -> Tensor:
        u = torch.cat([torch.ones_like(theta[:, :1]), (theta - self._centre) @ self._whitening], 1)
        return u[:, self._pairs[0]] * u[:, self._pairs[1]]

    def fitted(self, values: Tensor) -> Tensor:
        """The coefficients, (terms, V), for values at the points, (points, …)."""
        return self._fitting @ values.flatten(1)


def _count(theta: Array) -> int:
    return (theta.shape[1] + 1) * (theta.shape[1] + 2) // 2


class SummerLikeness(Summer):
    """With so many rows, all folds take nearly the same step, and so count as one."""

    def __init__(self, exact: Summer, quadratic: Quadratic) -> None:
        self.axes, self.shares, self._quadratic = exact.axes, exact.shares.sum()[None], quadratic
        fields = exact(quadratic.points, with_metric=True)[:-1]
        self._coefficients = [quadratic.fitted(field.sum(dim=0)) for field in fields]

    def __call__(self, theta: Tensor, with_metric: bool) -> Sums:
        terms = self._quadratic.terms(theta)[None]
        slope, *matrices = (terms @ own for own in self._coefficients)
        observed, expected, metric = (matrix.unflatten(2, self.axes.shape) for matrix in matrices)
        return Sums(slope, observed, expected, metric, torch.zeros_like(theta, dtype=torch.bool))


class GuardLikeness(InvertibleTest):
    """A studentized score, from the mean of the terms and their mean square."""

    def __init__(self, guard: SplitTest, quadratic: Quadratic) -> None:
        self.space, self._quadratic, self._n = guard.space, quadratic, guard.sample.size
        moments = []
        for theta in quadratic.points.split(guard.chunk):
            terms = guard.gather(theta)
            values = terms.constant + terms.rows
            moments.append(torch.stack([values, values**2], dim=1) @ terms.weights)
        self._coefficients = quadratic.fitted(torch.cat(moments))
        self._least_variance = (getattr(guard.threshold, "delta", 0.01) * terms.scale) ** 2

    def verdict(self, theta: Array) -> Verdict:
        terms = self._quadratic.terms(self._coefficients.new_tensor(theta))
        mean, square = (terms @ self._coefficients).cpu().numpy().T
        variance = (square - mean**2).clip(1e-300) + self._least_variance
        return Verdict.from_score(mean * np.sqrt(self._n / variance))
