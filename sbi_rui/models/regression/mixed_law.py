"""The law of a mixture of one `family`.

Its predictors are each component's linear one, then each one's scalar, and then the weights.
"""

import torch
from torch import Tensor

from sbi_rui.models.regression.glm import GeneralisedLinear
from sbi_rui.models.regression.law import ResponseLaw

__all__ = ["MixedLaw"]

_IN_SDS = -8, -3.2, -1.1, 1.1, 3.2, 8  # the edges of panels around each component
_FAR = 40  # and one more, for a skewed one
_HIGHEST_LOG_RATIO = 300.0  # of a weightless component's density to the mixture's


class MixedLaw(ResponseLaw):
    family: GeneralisedLinear
    width: int
    rough_order = 3

    def _by_component(self, at: list[Tensor]) -> list[list[Tensor]]:
        """Copies of each component's own predictors."""
        without_weights = at[: len(at) - self.width * (self.width > 1)]
        return [
            [predictor.clone() for predictor in without_weights[k :: self.width]]
            for k in range(self.width)
        ]

    def _weights(self, at: list[Tensor]) -> Tensor:
        """(K, B, ·). They are divided by their sum, so that each can move alone."""
        if self.width == 1:
            return torch.ones_like(at[0][None, :, :1])
        weights = torch.stack(torch.broadcast_tensors(*at[-self.width :]))
        return weights / weights.sum(dim=0)

    def _logs(self, at: list[Tensor], y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's log density, and the mixture's."""
        logs = torch.stack(
            [self.family.log_density_at(at_k, y, x) for at_k in self._by_component(at)]
        )
        total, *terms = logs.clamp_(min=-1e300) + self._weights(at).log_()
        for term in terms:
            total = torch.logaddexp(total, term)
        return logs, total

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        return self._logs(at, y, x)[1]

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        logs, total = self._logs(at, y, x)
        ratios = logs.sub_(total).clamp_(-700, _HIGHEST_LOG_RATIO).exp_()
        by_component = [self.family.row_gradients_at(at_k, y, x) for at_k in self._by_component(at)]
        shares = torch.threshold_(ratios * self._weights(at), 1e-290, 0.0)
        gradients = [
            (share * of_component[j]).masked_fill_(share == 0, 0)
            for j in range(len(by_component[0]))
            for share, of_component in zip(shares, by_component, strict=True)
        ]
        return gradients + (list(ratios.sub_(1)) if self.width > 1 else [])

    def component_means_and_sds(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """Each is (K, B, n)."""
        pairs = [
            torch.broadcast_tensors(*self.family.mean_and_sd_at(at_k, x))
            for at_k in self._by_component(at)
        ]
        return torch.stack([mean for mean, _ in pairs]), torch.stack([sd for _, sd in pairs])

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        means, sds = self.component_means_and_sds(at, x)
        weights = self._weights(at)
        mean = (weights * means).masked_fill_(weights == 0, 0).sum(dim=0)
        return mean, (weights * (sds**2 + (means - mean) ** 2)).sum(dim=0).sqrt_()

    def greatest(self, x: Tensor) -> Tensor | float:
        return self.family.greatest(x)

    def landmarks(self, at: list[Tensor], x: Tensor) -> Tensor:
        means, sds = self.component_means_and_sds(at, x)
        means, sds = means.movedim(0, 2)[..., None], sds.movedim(0, 2)[..., None]
        steps = x.new_tensor([*_IN_SDS, _FAR] if self.discrete else _IN_SDS)
        edges = (means + (sds + self.discrete / 2) * steps).flatten(2).nan_to_num_(0, 1e150, -1e150)
        return torch.cat([0 * edges[..., :1], edges], dim=2) if self.discrete else edges
