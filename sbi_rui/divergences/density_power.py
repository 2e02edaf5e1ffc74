"""The density power divergences of Basu, Harris, Hjort and Jones, and L2 among them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sbi_rui.core.arrays import positive
from sbi_rui.core.errors import InputError
from sbi_rui.divergences.base import Parts, RowWise
from sbi_rui.models import Law, Model, Sample

__all__ = ["L2", "DensityPower"]

_NODES = 30  # as much work as so many of the other divergences' nodes, which take several passes


@dataclass
class DensityPower(RowWise):
    """T(x) = ∫p^(1+β) − ∫q^(1+β) − (1 + 1/β)(p(x)^β − q(x)^β), so E T = ρ(P*, p) − ρ(P*, q).

    A small β is close to `kl`; a larger one gives outliers less say.
    """

    beta: float = 0.5

    name = "density_power"
    kind = "density_power"
    title = "density power divergence"

    def __post_init__(self) -> None:
        self.beta = positive(self.beta, "beta")

    def check(self, model: Model) -> None:
        super().check(model)
        if model.divergences.only_power not in (None, self.beta):
            raise InputError(
                f"A {type(model).__name__} has no exact integral for beta={self.beta:g}. "
                "Use 'l2', which is robust too, or 'kl'."
            )

    def integral(self, p: Law, x: Tensor) -> Tensor:
        """∫p^(1+β), in closed form where the model has one."""
        if (closed := p.model.power_integral(p.theta, self.beta, x)) is not None:
            return closed
        pieces = []
        for theta in p.theta.split(max(1, 256 // p.model.work.width**2)):
            nodes, masses = p.model.masses(theta)
            powers = self._power(Law(p.model, theta), nodes).masked_fill_(masses == 0, 0)
            pieces.append(masses.mul_(powers).sum(dim=1, keepdim=True))
        return torch.cat(pieces)

    def nodes_for(self, q: Law, x: Tensor) -> int:
        return _NODES if q.model.power_integral(q.theta, self.beta, x[:1]) is None else 0

    def _power(self, p: Law, x: Tensor) -> Tensor:
        if self.beta == 1:
            return p.density(x)
        return self._raised(p.log_density(x))

    def _raised(self, log_p: Tensor) -> Tensor:
        return log_p.mul_(self.beta).clamp_(min=-700).exp_()

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self.integral(q, x), (1 + 1 / self.beta) * self._power(q, x)

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        constant, power = self.integral(p, x) - prepared[0], self._power(p, x)
        rows = torch.add(prepared[1], power, alpha=-(1 + 1 / self.beta), out=power)
        if p.model.divergences.integrals_vary:
            return Parts(rows.new_zeros(len(rows), 1), rows.add_(constant))
        return Parts(constant, rows)

    def row_losses(self, p: Law, x: Tensor) -> Tensor:
        return self._losses(self._power(p, x), self.integral(p, x))

    def losses_from(self, log_p: Tensor, integral: Callable[[], Tensor]) -> Tensor:
        return self._losses(self._raised(log_p), integral())

    def _losses(self, power: Tensor, integral: Tensor) -> Tensor:
        return power.mul_(-1 - 1 / self.beta).add_(integral)

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        integral, power = self.integral(p, x), self._power(p, x)
        mean_integral = integral @ weights if p.model.divergences.integrals_vary else integral[:, 0]
        return mean_integral - (1 + 1 / self.beta) * power.mul_(weights).sum(dim=1)

    def is_bounded(self, q: Law) -> bool:
        return q.model.peak(q.theta) is not None

    def bounds(self, p: Law, q: Law, constant: Tensor) -> tuple[Tensor, Tensor]:
        peak_p, peak_q = (law.model.peak(law.theta) ** self.beta for law in (p, q))
        factor = 1 + 1 / self.beta
        folded = p.model.divergences.integrals_vary  # 0 ≤ ∫p^(1+β) ≤ (its peak)^β
        return (
            constant - factor * peak_p - folded * peak_q,
            constant + factor * peak_q + folded * peak_p,
        )

    def scale(self, q: Law, sample: Sample) -> float:
        integral = self.integral(q, q.theta.new_tensor(sample.rows))[0].numpy()
        return float(integral @ sample.weights if len(integral) > 1 else integral[0])

    def fingerprint(self, p: Law, probes: Tensor, pilot_log_density: Tensor) -> Tensor:
        """∫p^(1+β) reveals a spike that falls between the probes, so it joins where it is cheap."""
        features = self._power(p, probes)
        closed = p.model.power_integral(p.theta, self.beta, probes)
        features = features if closed is None else torch.cat([features, closed], dim=1)
        if p.model.discrete:
            return features
        return features.div_(3 * (self.beta * pilot_log_density.max()).exp() + 1e-300).asinh_()


@dataclass
class L2(DensityPower):
    """The squared L2 distance between densities: `DensityPower(beta=1)`."""

    beta: float = field(default=1.0, init=False, repr=False)

    name = "l2"
    title = "L2 distance"
