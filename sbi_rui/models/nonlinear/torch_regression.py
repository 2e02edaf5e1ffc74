"""Any `torch.distributions` law of a response, given covariates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.custom import torch_integrals
from sbi_rui.models.custom.torch_laws import (
    ends,
    is_discrete,
    log_prob,
    name_of,
    require_a_density,
    unchecked,
    valid,
)
from sbi_rui.models.custom.torch_mixture import named_components, require_exchangeable
from sbi_rui.models.functionals import Functional, sorted_functional
from sbi_rui.models.moments import Moments, moments_on_nodes
from sbi_rui.models.nonlinear.base import UNDEFINED
from sbi_rui.models.nonlinear.calls import UsersFunction
from sbi_rui.models.nonlinear.differences import differences
from sbi_rui.models.nonlinear.least_squares import normal_moments
from sbi_rui.models.sample import refuse_rows
from sbi_rui.models.tags import Work
from sbi_rui.spaces import Space

__all__ = ["TorchRegression"]

_FLAGS = "discrete", "may_be_overdispersed", "is_normal", "moment_nodes"
_ROWS_FOR_A_MEAN = 500  # at which the law's tails are looked at. Each may take a thousand nodes.


class TorchRegression(UsersFunction):
    """The response has a law that depends on θ and on the row's other columns.

    Args:
        make: `make(theta, x)` returns that law, with the batch shape (B, n). `theta` is a dict of
            (B, 1) tensors, and `x` one of (n,) tensors, by the columns of a DataFrame.
        space: Bounds for some or all of the parameters.
        response: The response's column.
        start: A first guess for each parameter, by name. One that `space` lacks has no bounds.
        components: For a mixture, the names of each exchangeable component's parameters, in the
            same order for all. The `sorted_` quantities sort them by the first that is no weight.
    """

    is_normal = False
    moment_nodes = 0  # that its law's integrals take

    def __init__(
        self,
        make: Callable[[dict[str, Tensor], dict[str, Tensor]], D.Distribution],
        space: Space | None = None,
        *,
        response: str,
        start: Mapping[str, float] | None = None,
        components: Sequence[Sequence[str]] | None = None,
    ) -> None:
        if not isinstance(response, str):
            raise InputError(f"response must be the name of one column, not {response!r}.")
        super().__init__(make, space, start, make=make, response=response, components=components)
        self.response_name = response
        if components is not None:
            declared = named_components(components, self.parameters.space)
            first = self.parameters.space.names[declared.parameters[0, 0]]
            self.components = replace(declared, ordered_by=first.removesuffix("_1"))

    @property
    def work(self) -> Work:  # type: ignore[override]
        return Work(row_work=2, moment_nodes=self.moment_nodes)

    def _call(self, theta: Tensor, columns: Mapping[str, Tensor]) -> Any:
        with unchecked():
            return super()._call(theta, columns)

    def inspect(self, law: Any, shape: tuple[int, int], y: Tensor) -> None:
        if not isinstance(law, D.Distribution):
            raise InputError(
                f"make(theta, x) must return a torch.distributions law, and gave a "
                f"{type(law).__name__}. Wrap a curve, as in Normal(curve, theta['sd']), or use "
                "a LossModel."
            )
        if law.event_shape or law.batch_shape not in (shape, (shape[0], 1)):
            raise InputError(
                f"make(theta, x) must return a law of one number with the batch shape (B, n), here "
                f"{shape}. This {name_of(law)} has the batch shape "
                f"{tuple(law.batch_shape)} and the event shape {tuple(law.event_shape)}. Use "
                "theta and x in their own shapes."
            )
        require_a_density(law)
        self.discrete = is_discrete(law)
        self.is_normal = type(law) is D.Normal
        self.may_be_overdispersed = self.discrete and not law.has_enumerate_support
        with torch.no_grad(), unchecked():
            low, high = (torch.as_tensor(end).expand(shape)[0] for end in ends(law))
            outside = (y < low) | (y > high) | (self.discrete & (y % 1 != 0))
            problem = f"has the response {{}}, which a {name_of(law)} cannot take at the start."
            refuse_rows(outside.numpy(), y.numpy(), problem)
            if any(
                torch.is_tensor(tensor) and tensor.dtype == torch.float32 and tensor.requires_grad
                for tensor in vars(law).values()
            ):
                raise InputError(
                    "make(theta, x) works in float32, which is too coarse. Use .double()."
                )
            self.moment_nodes = 0 if self.is_normal else torch_integrals.count_nodes(law)

    def bound_to(self, data: Any, counts: Any = None) -> Self:
        bound = super().bound_to(data)
        if bound is not self and self.components is not None:
            x = torch.tensor(bound.read(data))
            require_exchangeable(
                self.components, self.parameters.space, partial(bound.log_density, x=x)
            )
        return bound

    def state(self) -> dict[str, Any]:
        return super().state() | {name: getattr(self, name) for name in _FLAGS}

    def restored(self, state: Mapping[str, Any]) -> Self:
        bound = super().restored(state)
        vars(bound).update({name: state[name] for name in _FLAGS if name in state})
        return bound

    def read(self, data: Any) -> Array:
        rows = super().read(data)
        refuse_rows(
            self.discrete & (rows[:, -1] % 1 != 0), rows[:, -1], "has the fractional count {}."
        )
        return rows

    @contextmanager
    def _law(self, theta: Tensor, x: Tensor) -> Iterator[Any]:
        with unchecked():
            yield self.call(theta, x)

    def _at(self, theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
        with self._law(theta, x) as law:
            return log_prob(law, y).masked_fill(~valid(law, len(theta))[:, None], torch.nan)

    def log_density_or_nan(self, theta: Tensor, x: Tensor) -> Tensor:
        return self._at(theta, x, x[:, -1].contiguous())

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        integrals = []
        for chunk in theta.split(max(1, 2**12 // len(x)) if self.moment_nodes else len(theta)):
            with self._law(chunk, x) as law:
                integral = torch_integrals.power_integral(law, beta).expand(len(chunk), len(x))
                integrals.append(integral.masked_fill(~valid(law, len(chunk))[:, None], torch.nan))
        return torch.cat(integrals).nan_to_num_(UNDEFINED, UNDEFINED)

    def response_mean(self, theta: Tensor, x: Tensor) -> Tensor:
        with self._law(theta, x) as law:
            return torch_integrals.centre_of(law).expand(len(theta), len(x))

    def require_a_mean(self, fit: Tensor, x: Tensor, extremes: Callable[[], Tensor]) -> None:
        x = x[np.linspace(0, len(x) - 1, min(len(x), _ROWS_FOR_A_MEAN)).astype(int)]
        with torch.no_grad(), self._law(fit, x) as law:
            cause = f"At the fit this {name_of(law)} has no mean, or one that its far tails decide"
            has_a_mean = not valid(law, len(fit)).all() or torch_integrals.has_a_mean(law)
        if has_a_mean and not self.is_normal and len(theta := extremes()):
            cause = f"The data cannot rule out that this {name_of(law)} has no mean"
            with torch.no_grad():
                has_a_mean = not self.response_mean(theta, x).isinf().any()
        if not has_a_mean:
            raise InputError(
                f"{cause}. So there is none to predict. Ask the table for its location or a "
                "quantile, as an expression in the parameters."
            )

    def residuals(self, theta: Tensor, x: Tensor) -> Tensor:
        with self._law(theta, x) as law:
            try:
                return (x[:, -1] - law.mean) / law.stddev
            except NotImplementedError:
                return x.new_zeros(len(theta), len(x))

    def moments_by_row(self, theta: Array, x: Tensor, power: float, steps: Array) -> Moments:
        if self.is_normal:
            return normal_moments(self, self._mean_and_sd, theta, x, power, steps)
        by_theta = [self._on_nodes(point[None], x, power, steps) for point in theta]
        fields = [field for field in zip(*by_theta, strict=True) if field[0] is not None]
        return Moments(*map(torch.stack, fields))

    def _mean_and_sd(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        law = self.call(theta, x)
        return law.loc, law.scale

    def _on_nodes(self, theta: Array, x: Tensor, power: float, steps: Array) -> Any:
        """p^((1+γ)/2) s is a multiple of the gradient of p^((1+γ)/2), which is always finite."""
        with self._law(torch.tensor(theta), x) as law:
            y, weights = torch_integrals.rough_rule(law)
            y, weights = y.expand(-1, 1, len(x)), weights.expand(-1, 1, len(x))
            log_p = log_prob(law, y).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

        def roots(points: Tensor, rows: Tensor) -> Tensor:
            powers = self._at(points, rows, y).mul_((1 + power) / 2).exp_()
            return powers.masked_fill_(log_p.isinf(), 0).permute(1, 2, 0).flatten(1)

        changes = np.nan_to_num(differences(self.bounded(roots, x), theta, steps))
        halves = torch.from_numpy(changes).reshape(len(steps), len(x), -1).permute(1, 2, 0)
        return moments_on_nodes(halves * (2 / (1 + power)), log_p[:, 0].T, weights[:, 0].T, power)

    def functionals(self) -> dict[str, Functional]:
        """`sorted_slope_1` is the role of `slope_1` in the component that comes first."""
        if self.components is None:
            return {}
        space = self.parameters.space
        keys = self.components.parameters[:, 0]
        functionals = {}

        def keys_and(columns: Array, theta: Tensor) -> tuple[Tensor, Tensor]:
            return theta[:, keys], theta[:, columns]

        for columns in self.components.columns.T:
            for rank, j in enumerate(columns):
                limits = float(space.limits[0][j]), float(space.limits[1][j])
                functionals[f"sorted_{space.names[j]}"] = sorted_functional(
                    partial(keys_and, columns), rank, limits
                )
        return functionals

    def default_quantities(self) -> list[str]:
        if self.components is None:
            return []
        names = self.parameters.space.names
        shared = [name for j, name in enumerate(names) if j not in self.components.columns]
        return [*self.functionals(), *shared]
