"""The closed forms of a regression whose two predictors are a normal mean and its sd."""

from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.law import RowMoments
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Divergences
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI, normal_power_integral

__all__ = ["NormalErrors"]


class NormalErrors(Regression):
    ends_with_an_sd = True
    divergences = Divergences()

    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        mean, sd = at
        return mean.sub_(y).square_().mul_(-0.5 / sd**2).sub_(sd.log() + LOG_ROOT_2PI)

    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        return at[0], at[1]

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        mean, sd = at
        z = (y - mean) / sd
        return [z / sd, (z**2 - 1) / sd]

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        """Under p^(1+γ) the errors' variance shrinks by τ."""
        sd = at[1]
        tau = 1 / (1 + power)
        mass = self.power_integral_at(at, power, x)
        second = {(0, 0): mass * tau / sd**2, (1, 1): mass * (3 * tau**2 - 2 * tau + 1) / sd**2}
        return RowMoments(mass, [0 * mass, mass * (tau - 1) / sd], second)

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(-at[1].log() - LOG_ROOT_2PI, beta)

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        return normal_power_integral(self.peak(theta).log(), beta)

    def peak(self, theta: Tensor) -> Tensor:
        sd = self.predictors.scalars[0].at(theta[:, self.predictors.blocks[-1]], theta)
        return (-sd.log() - LOG_ROOT_2PI).exp()

    def fragile_entries(self, is_grouped: bool) -> Array:
        return self.predictors.is_scalar

    def scalar_window(self, guess: float) -> tuple[float, float]:
        return 1e-4 * guess, 10 * guess

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        is_free = self.predictors.is_scalar.any()
        return {"sd": self.scalar_window(self.guess_for(sample)[-1])[0]} if is_free else {}
