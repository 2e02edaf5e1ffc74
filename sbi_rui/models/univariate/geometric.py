"""Mixtures of Geometric distributions."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.elementary import exp_, log_
from sbi_rui.models.moments import Moments
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.base import doublings
from sbi_rui.models.univariate.count_mixture import CountMixture
from sbi_rui.models.univariate.family import LOWEST_EXPONENT
from sbi_rui.spaces import ABOVE_ZERO

__all__ = ["GeometricMixture"]

_NEARLY_ONE = 1 - 1e-12  # a probability of 1 would make the odds infinite, or NaN without weight
_MANY, _PRODUCTS_AN_EXPONENTIAL = 12, 30  # components; and what takes as long as one of those
_RESOLVED = 1e-85  # a density that no power which was kept from underflowing can have changed


class GeometricMixture(CountMixture):
    """p(x) = Σ_k w_k λ_k (1 − λ_k)^(x − start), with θ = (`weight_1…K`, `prob_1…K`).

    `start=1` suits species counts, where a species seen zero times is not in the table. With
    `components="any"`, `fit` takes as many as the data use.
    """

    domains: ClassVar = {"prob": (ABOVE_ZERO, 1.0)}
    work = CountMixture.work._replace(has_closed_moments=True)

    def __init__(self, components: int | str = 2, start: int = 0, prob: Any = None) -> None:
        self.start = self.checked_start(start)
        given = {"prob": (0, 1) if prob is None else prob}
        super().__init__(components, given, start=self.start, prob=prob)

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {"prob": (1e-3 / (sample.rows[-1] + 1), 1.0)}

    def place_of(self, parameter: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return 2 * np.arcsinh(np.sqrt(1 / parameter - 1))

    def parameter_at(self, place: Array) -> Array:
        return np.cosh(place / 2) ** -2

    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        (prob,) = parameters
        failures = x - self.start
        logs = torch.addcmul(log_weight + prob.log(), torch.log1p(-prob), failures)
        if prob.amax() == 1:  # 0 × −∞ at the first value
            logs = torch.where(failures == 0, log_weight + prob.log(), logs)
        return logs.masked_fill_(failures < 0, -torch.inf) if failures.amin() < 0 else logs

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        density = self._by_blocks(theta, x)
        return super().log_density(theta, x) if density is None else log_(density)

    def _by_blocks(self, theta: Tensor, x: Tensor) -> Tensor | None:
        """The density of many components, where that saves exponentials and none underflows.

        With a count as jL + l, a component's power is the product of one for j and one for l. The
        sum over the components is then a product of two small matrices.
        """
        if theta.shape[1] < 2 * _MANY or x.ndim > 1 or x.amin() < self.start or x.frac().any():
            return None
        failures = x - self.start
        side = int(float(failures.amax()) ** 0.5) + 1
        if 2 * side + side**2 / _PRODUCTS_AN_EXPONENTIAL > len(x):
            return None
        weight, prob = self.parts(theta)
        logs = (-prob).log1p_().clamp_(min=LOWEST_EXPONENT).mT * torch.arange(side).to(x)[:, None]
        high = exp_((side * logs).clamp_(min=LOWEST_EXPONENT / 3)).mul_((weight * prob).mT)
        low = exp_(logs.clamp_(min=LOWEST_EXPONENT / 3))
        density = torch.bmm(high, low.mT).flatten(1).index_select(1, failures.long())
        return density if density.amin() > _RESOLVED else None

    def density(self, theta: Tensor, x: Tensor) -> Tensor:
        """A tally is short, so many θ are laid along memory instead, where loops are fast."""
        if (density := self._by_blocks(theta, x)) is not None:
            return density
        if len(theta) < 2 * x.shape[-1] or x.amin() < self.start:
            return super().density(theta, x)
        failures = x.reshape(-1, x.shape[-1]).T.contiguous() - self.start  # (n, B or 1)
        weight, prob = self._by_component(theta)
        most = int(failures.amax().clamp(max=1e9))
        is_dense = x.ndim == 1 and most < 2 * len(x) and not failures.frac().any()
        if is_dense and (1 - prob.amax()) ** (most + 4) > 1e-250:
            by_count = _by_products(weight * prob, 1 - prob, most + 1)
            return by_count.index_select(0, failures[:, 0].long()).T
        log_ratios = (-prob).log1p_().clamp_(min=LOWEST_EXPONENT)
        underflows = log_ratios.amin() * failures.amax() < LOWEST_EXPONENT + 10
        total, power = theta.new_empty(2, len(failures), len(theta))
        for k, (log_ratio, at_start) in enumerate(zip(log_ratios, weight * prob, strict=True)):
            torch.mul(failures, log_ratio, out=power)
            exp_(power.clamp_(min=LOWEST_EXPONENT) if underflows else power)
            total.addcmul_(power, at_start) if k else torch.mul(power, at_start, out=total)
        return (torch.threshold_(total, 1e-300, 0.0) if underflows else total).T

    def _by_component(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and the probabilities, each (K, B)."""
        weight, prob = self.parts(theta.T.contiguous().T)
        return weight[..., 0].T, prob[..., 0].T

    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        return [1 / parameters[0] - (x - self.start) / (1 - parameters[0])]

    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        above = self._part_log_above(x, parameters[0])
        return (-above.expm1()).log(), above

    def log_above(self, theta: Tensor, x: Tensor) -> Tensor:
        weight, prob = self.parts(theta)
        terms = self._part_log_above(x[:, None], prob).add_(weight.log())
        floor = terms.amax(dim=1, keepdim=True) + LOWEST_EXPONENT  # since underflow is slow
        return terms.clamp_(min=floor).logsumexp(dim=1)

    def _part_log_above(self, x: Tensor, prob: Tensor) -> Tensor:
        failures = (x - self.start + 1).clamp(min=0)
        log_ratio = torch.special.xlog1py(1, -prob)  # once for all x, and −∞ where λ = 1
        return (failures * log_ratio).masked_fill_(failures == 0, 0)

    def part_landmarks(self, *parameters: Tensor) -> Tensor:
        return self.start + doublings(36 / parameters[0].amin(dim=1))

    def odds_of_unseen(self, theta: Tensor) -> Tensor | None:
        weight, prob = (part[..., 0] for part in self.parts(theta))
        return (
            (weight * prob / (1 - prob.clamp(max=_NEARLY_ONE))).sum(dim=1) if self.start else None
        )

    def by_reach(self, theta: Tensor) -> Tensor:
        return self._by_component(theta)[1].amin(dim=0).argsort()

    def part_mean(self, *parameters: Tensor) -> Tensor:
        return self.start + 1 / parameters[0] - 1

    def part_mode(self, *parameters: Tensor) -> Tensor:
        return torch.full_like(parameters[0], self.start)

    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        return {"prob": 1 / (1.01 + np.maximum(centre - self.start, 0) + spread / 10)}

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor | None:
        weight, prob = self._by_component(theta)
        if self.width == 1:
            return (prob ** (1 + beta) / -torch.expm1((1 + beta) * torch.log1p(-prob))).T
        if beta != 1:
            return None
        at_start = weight * prob
        either = torch.addcmul(prob[:, None], 1 - prob[:, None], prob)  # 1 − (1 − λj)(1 − λk)
        return torch.div(at_start, either, out=either).sum(dim=1).mul_(at_start).sum(dim=0)[:, None]

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """Under `l2` each is a sum of geometric series, and so has a closed form."""
        if power != 1:
            return super().moments(theta, power, axes)
        weight, prob = self._by_component(theta)
        pairs, triples = _sums_of_products(weight, prob)
        size = self.width
        unit = axes.diag()
        weight = weight.T[:, None]
        identity = torch.eye(size).to(theta)
        # The derivative of p is f_k − p in a weight, and w_k times that of f_k in a probability.
        jacobian = theta.new_zeros(len(theta), 2 * size, 2 * size)
        jacobian[:, :size, :size], jacobian[:, size:, size:] = identity - weight, identity * weight
        jacobian = jacobian[:, : len(unit)] * unit[:, None]
        with_p = pairs[..., :size] @ weight.mT
        mass, first = (weight @ with_p[:, :size])[:, 0, 0], (jacobian @ with_p)[..., 0]
        return Moments(
            mass, first, jacobian @ pairs @ jacobian.mT, jacobian @ triples @ jacobian.mT
        )


def _sums_of_products(weight: Tensor, prob: Tensor) -> tuple[Tensor, Tensor]:
    """Σ u uᵀ and Σ p u uᵀ, each (B, 2K, 2K), where u lists each component f and its ∂f/∂λ.

    They are Σ f_a f_b = λ_a λ_b/(1 − (1 − λ_a)(1 − λ_b)), the like for three, and derivatives.
    """

    def either(first: Tensor, second: Tensor) -> Tensor:
        return torch.addcmul(first, 1 - first, second)

    def joined(plain: Tensor, first_sloped: Tensor, both_sloped: Tensor) -> Tensor:
        upper = torch.cat([plain, first_sloped.transpose(0, 1)], dim=1)
        return torch.cat([upper, torch.cat([first_sloped, both_sloped], dim=1)]).permute(2, 0, 1)

    a, b, c = prob[:, None], prob[None], prob[:, None, None]
    two = either(a, b)
    pairs = joined(a * (b / two), (b / two) ** 2, 2 * (a / two) * (b / two) / two)
    others, three = either(b, c), either(two, c)
    share, rest = weight[:, None, None] * c / three, others / three
    both = (rest + b * (1 - c) / three * (1 - 2 * rest * (1 - a))) * share
    return pairs, joined((share * a * b).sum(0), (share * b * rest).sum(0), both.sum(0))


def _by_products(first: Tensor, ratio: Tensor, count: int) -> Tensor:
    """Σ_k first_k × ratio_k^j for each j below the `count`, (count, B), with no exponential.

    Each power is a product of one of the first four and a power of the fourth.
    """
    low = first[None]
    while len(low) < 4:
        low, ratio = torch.cat([low, low * ratio]), ratio * ratio
    total = first.new_empty(-(-count // 4), 4, first.shape[1])
    factors = [torch.ones_like(ratio)]
    for _ in range(len(total) - 1):
        factors.append(factors[-1] * ratio)
    high = torch.stack(factors)
    torch.mul(high[:, :1], low[:, 0], out=total)
    for k in range(1, len(first)):
        total.addcmul_(high[:, k, None], low[:, k])
    return total.flatten(0, 1)
