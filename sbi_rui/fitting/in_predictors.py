"""A regression's rows in their few predictors: the loss's gradients, and their moments."""

from typing import NamedTuple

from torch import Tensor

from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.law import RowMoments

__all__ = ["InPredictors", "Pairs", "copied"]

Pairs = dict[tuple[int, int], Tensor]  # a number for each θ and row, by pair of predictors


def copied(at: list[Tensor]) -> list[Tensor]:
    """A law may overwrite its predictors."""
    return [predictor.clone() for predictor in at]


class InPredictors(NamedTuple):
    """`at` has the predictors of some θ for the rows x, whose responses are y."""

    model: Regression
    beta: float
    at: list[Tensor]
    x: Tensor
    y: Tensor

    def log_density(self) -> Tensor:
        return self.model.log_density_at(copied(self.at), self.y, self.x)

    def power_integral(self) -> Tensor:
        return self.model.power_integral_at(copied(self.at), self.beta, self.x)

    def moments(self) -> RowMoments:
        return self.model.row_moments_at(copied(self.at), self.x, self.beta)

    def gradients(self, moments: RowMoments | None = None) -> list[Tensor]:
        """∫p^(1+β) s − p^β s for each predictor, (B, n). Known `moments` spare their integrals."""
        scores = self.model.row_gradients_at(copied(self.at), self.y, self.x)
        if not self.beta:
            return [score.neg_() for score in scores]
        power = self.log_density().mul_(self.beta).exp_()
        pairs = zip(scores, (moments or self.moments()).first, strict=True)
        return [s.mul_(power).masked_fill_(power == 0, 0).neg_().add_(mean) for s, mean in pairs]

    def covariances(self, moments: RowMoments) -> Pairs:
        """Of those gradients, under the model."""
        if not self.beta:
            return moments.second
        doubled = self.model.row_moments_at(copied(self.at), self.x, 2 * self.beta).second
        return {(j, k): m - moments.first[j] * moments.first[k] for (j, k), m in doubled.items()}
