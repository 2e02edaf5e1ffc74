"""A loss with no model behind it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.growth import runs_away
from sbi_rui.models.nonlinear.calls import UsersFunction
from sbi_rui.models.nonlinear.criterion import Criterion
from sbi_rui.models.nonlinear.scales import unit_at
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Divergences
from sbi_rui.spaces import Space

__all__ = ["LossModel"]

_FURTHER = np.array([1 / 16, 1, 16])  # multiples of the way from the start to the best fit


class LossModel(UsersFunction):
    """The target is the θ of the least expected loss, so no divergence is given.

    Args:
        loss: `loss(theta, x)` returns each row's loss for each θ, (B, n), in any units. `theta` is
            a dict of (B, 1) tensors, and `x` one of (n,) tensors, by the columns of a DataFrame.
        space: Bounds for some or all of the parameters.
        start: A first guess for each parameter, by name. One that `space` lacks has no bounds.
    """

    has_density = False
    divergences = Divergences(("kl",))

    def __init__(
        self,
        loss: Callable[[dict[str, Tensor], dict[str, Tensor]], Tensor],
        space: Space | None = None,
        *,
        start: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(loss, space, start, loss=loss)

    def inspect(self, returned: Any, shape: tuple[int, int], y: Tensor) -> None:
        if not torch.is_tensor(returned) or returned.shape != shape:
            description = (
                f"shape {tuple(returned.shape)}"
                if torch.is_tensor(returned)
                else f"a {type(returned).__name__}"
            )
            raise InputError(
                f"loss(theta, x) must return a tensor of shape (B, n), here {shape}, and gave "
                f"{description}. Return each row's loss, and not their sum or mean."
            )
        if returned.dtype == torch.float32:
            raise InputError("loss(theta, x) gave float32, which is too coarse. Use .double().")
        if not self.columns:
            raise InputError("loss(theta, x) reads no column of x.")

    def log_density_or_nan(self, theta: Tensor, x: Tensor) -> Tensor:
        """Minus the loss stands for it."""
        try:
            return self.call(theta, x).double().neg()
        except InputError:
            raise
        except ValueError as error:  # as a torch law raises beyond its parameters' range
            raise InputError(
                f"loss(theta, x) refused a θ: {str(error).splitlines()[0].rstrip(':.')}. Bound the "
                "parameters, as in Box(sd=(0.01, 100)), or transform them. For a torch law's "
                "likelihood, TorchRegression needs no such bounds."
            ) from error

    def require_a_minimum(self, criterion: Criterion, start: Array, fits: Array) -> None:
        """Look on past the best fit, along its way from the start and along each parameter. A loss
        that only levels off there has a parameter that runs off, and is served."""
        if not len(fits):
            return
        best = fits[criterion.values(fits).argmin()]
        directions = np.vstack([np.diag(best - start), best - start])
        theta = criterion.clip(
            (best + (_FURTHER[:, None, None] - 1) * directions).reshape(-1, len(best))
        )
        with np.errstate(all="ignore"):
            falls = -(criterion.terms(theta) @ criterion.weights).reshape(len(_FURTHER), -1)
        for k in np.flatnonzero(runs_away(falls) | (falls == np.inf).any(axis=0))[:1]:
            moving = [*self.parameters.space.names, "θ"][k]
            raise InputError(
                f"The loss has no minimum: it falls without end as {moving} moves away. Check its "
                "sign, since a smaller loss must mean a better fit. Or else bound the parameters."
            )

    def loss_unit(self, theta: Array, sample: Sample) -> float:
        def measure() -> float:
            losses = self.bounded(self.terms, torch.from_numpy(sample.rows))
            return unit_at(losses, theta, sample.counts, self.parameters.sizes)

        return sample.remembered((self.parameters, theta.tobytes(), "unit"), measure)

    def outcomes(self, sample: Sample) -> Sample:
        return sample
