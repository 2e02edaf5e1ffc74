"""The distance between the mean summaries of a simulator and of the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_rui.core.errors import InputError
from sbi_rui.divergences.base import Parts, RowWise
from sbi_rui.models import Law, Model, Sample, Simulator

__all__ = ["SummaryDistance"]


@dataclass
class SummaryDistance(RowWise):
    """T(x) = ½|s(x) − μ_p|² − ½|s(x) − μ_q|², for whitened summaries s whose mean under θ is μ.

    It is `mmd` with a learned kernel of finite rank. An emulator gives μ, and its error is allowed
    for. If the simulator is wrong, the target depends on the summaries.
    """

    beta = 0.0
    name = kind = "summaries"
    title = "mean summaries"

    def settled(self, model: Model, pilot: Sample | Law, stream: int) -> "SummaryDistance":
        if isinstance(model, Simulator):
            raise InputError(
                "Only fit, split_test and sharp_test learn a simulator's summaries. Here, give "
                "divergence='mmd'. For a pilot of your own, split_test takes pilot=."
            )
        return self

    def prepare(self, q: Law, x: Tensor, weights: Tensor) -> Any:
        return torch.from_numpy(q.model.emulator.mean(q.theta.numpy())), (weights @ x).numpy()

    def terms(self, p: Law, q: Law, x: Tensor, prepared: Any) -> Parts:
        of_q, observed = prepared
        of_p, bias, noise = map(
            torch.from_numpy,
            p.model.emulator.against(p.theta.numpy(), q.theta[0].numpy(), observed),
        )
        constant = ((of_p - of_q) * (of_p + of_q)).sum(dim=1) / 2 - bias
        return Parts(constant[:, None], (of_q - of_p) @ x.T, noise)

    def losses_beside(self, p: Law, q: Law, x: Tensor, weights: Tensor) -> Parts:
        parts = self.terms(p, q, x, self.prepare(q, x, weights))
        return parts._replace(rows=parts.rows.add_(self.row_losses(q, x)))

    def row_losses(self, p: Law, x: Tensor) -> Tensor:
        return p.log_density(x).neg_()

    def losses_from(self, log_p: Tensor, integral: Callable[[], Tensor]) -> Tensor:
        return log_p.neg_()

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        return self.row_losses(p, x) @ weights
