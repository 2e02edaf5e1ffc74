"""The expected loss of a model that is only a loss."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_rui.divergences.kl import KL
from sbi_rui.models import Law, Model, Sample

__all__ = ["ExpectedLoss", "suited"]


@dataclass(repr=False)
class ExpectedLoss(KL):
    """T(x) is the loss of θ less that of the pilot. Such a model gives minus its loss in place of a
    log density, so this is `kl` in the loss's own unit."""

    title = "expected loss"

    @property
    def closest(self) -> str:
        return "with the least expected loss"

    def scale(self, q: Law, sample: Sample) -> float:
        return q.model.loss_unit(q.theta[0].numpy(), sample)

    def loss(self, p: Law, x: Tensor, weights: Tensor, *extra: Tensor) -> Tensor:
        return (self.row_losses(p, x) * weights).sum(dim=1).nan_to_num_(torch.inf, torch.inf)

    def __repr__(self) -> str:
        return "the model's own loss"


def suited(divergence: Any, model: Model) -> Any:
    """The default, `kl`, stands for the model's own loss if it has no density."""
    return ExpectedLoss() if type(divergence) is KL and not model.has_density else divergence
