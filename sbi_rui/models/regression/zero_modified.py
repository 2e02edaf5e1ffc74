"""Counts whose chance of a zero is changed, while the other chances keep their proportions.

With f the family's own law, p(0) = e^a and p(y) = e^b f(y) for y > 0. Both a and b are functions
of log f(0) and of the second part's log odds. So every integral is one of the family's, corrected
at 0.
"""

from abc import abstractmethod
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.conditional import Picture
from sbi_rui.models.regression.families import family_of
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.regression.predictors import Scalar
from sbi_rui.models.regression.two_parts import TwoParts
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Work

__all__ = ["Pair", "ZeroModified"]

Pair = tuple[Tensor, Tensor]

_LOWEST_LOG_MEAN, _VAST_SIZE = -200.0, 1e5
_MOST_FACTOR = 4.0  # a b above this leaves too few digits in a corrected integral


class ZeroModified(TwoParts):
    """The predictors are the family's log mean, the log odds, and then any `size`."""

    discrete = may_be_overdispersed = True
    link, least = "log", 0
    work = Work(row_work=3)
    picture = Picture.ROOTOGRAM

    def __init__(
        self, formula: str, family: str = "poisson", *, coef: Any = None, size: Any = None
    ) -> None:
        self._family = family_of(family, ("poisson", "negative_binomial"), size=size)
        super().__init__(formula, coef, family=family, size=size)

    @abstractmethod
    def logs(self, log_zero: Tensor, odds: Tensor) -> Pair:
        """a and b."""

    @abstractmethod
    def slopes(self, log_zero: Tensor, odds: Tensor) -> tuple[Pair, Pair]:
        """The derivatives of a in those two arguments, and those of b."""

    def scalars(self) -> list[Scalar]:
        return self._family.scalars()

    def scalar_window(self, guess: float) -> tuple[float, float]:
        return self._family.scalar_window(guess)

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        is_poisson = self.predictors.is_scalar[-1] and fits[0, -1] > _VAST_SIZE
        text = "These counts vary no more than a Poisson's, so the size has run off to infinity."
        return super().lost_parts(fits, sample) + ([text] if is_poisson else [])

    def _of_counts(self, at: list[Tensor]) -> list[Tensor]:
        return [at[0].clamp(min=_LOWEST_LOG_MEAN), *at[2:]]

    def _log_zero(self, at: list[Tensor], x: Tensor) -> Tensor:
        log_zero = self._family.log_density_at(self._of_counts(at), x.new_zeros(1), x)
        return log_zero.clamp_(-1e300, -1e-300)

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        zero, factor = self.logs(self._log_zero(at, x), at[1])
        counts = self._family.log_density_at(self._of_counts(at), y, x)
        return torch.where(y == 0, zero, counts.add_(factor))

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> Pair:
        factor = self.logs(self._log_zero(at, x), at[1])[1].exp_()
        mean, sd = self._family.mean_and_sd_at(self._of_counts(at), x)
        return factor * mean, (factor * (sd**2 + (1 - factor) * mean**2)).clamp_(min=0).sqrt_()

    def _gradients(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        """Those of log f in all the predictors."""
        of_mean, *of_size = self._family.row_gradients_at(self._of_counts(at), y, x)
        return [of_mean, torch.zeros_like(of_mean), *of_size]

    def _changes(self, at: list[Tensor], x: Tensor) -> list[list[Tensor]]:
        """The gradients of log f(0), of a and of b."""
        of_f = self._gradients(at, x.new_zeros(1), x)
        return [of_f] + [
            [in_odds if k == 1 else in_zero * gradient for k, gradient in enumerate(of_f)]
            for in_zero, in_odds in self.slopes(self._log_zero(at, x), at[1])
        ]

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        triples = zip(self._gradients(at, y, x), *self._changes(at, x)[1:], strict=True)
        return [
            torch.where(y == 0, of_zero, of_f + of_factor) for of_f, of_zero, of_factor in triples
        ]

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        zero, factor = self.logs(log_zero := self._log_zero(at, x), at[1])
        if factor.amax() > _MOST_FACTOR:
            return super().power_integral_at(at, beta, x)
        rest = self._family.power_integral_at(self._of_counts(at), beta, x)
        rest = (rest - ((1 + beta) * log_zero).exp_()).clamp_(min=0)
        return ((1 + beta) * zero).exp_() + ((1 + beta) * factor).exp_() * rest

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        logs = *self.logs(log_zero := self._log_zero(at, x), at[1]), log_zero
        if power and logs[1].amax() > _MOST_FACTOR:
            return super().row_moments_at(at, x, power)
        zero, factor, removed = (((1 + power) * log).exp_() for log in logs)
        mass, first, second = self._family.row_moments_at(self._of_counts(at), x, power)
        first = [first[0], 0 * first[0], *first[1:]]
        second = {(2 * j, 2 * k): moment for (j, k), moment in second.items()}
        of_f, a, b = self._changes(at, x)
        rest = mass - removed
        first = [m - removed * s for m, s in zip(first, of_f, strict=True)]

        def product(j: int, k: int) -> Tensor:
            above_zero = second.get((j, k), 0) - removed * of_f[j] * of_f[k]
            above_zero = above_zero + first[j] * b[k] + (first[k] + rest * b[k]) * b[j]
            return zero * a[j] * a[k] + factor * above_zero

        return RowMoments(
            zero + factor * rest,
            [(zero * a[k] + factor * (m + rest * b[k])) * bool(power) for k, m in enumerate(first)],
            {pair: product(*pair) for pair in combinations_with_replacement(range(len(at)), 2)},
        )
