"""What mixtures of several variables share. θ holds the weights, then each component in turn."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.elementary import exp_, log_
from sbi_rui.core.errors import InputError
from sbi_rui.core.labels import is_pandas
from sbi_rui.models.base import Model
from sbi_rui.models.components import Components
from sbi_rui.models.functionals import Functional, sorted_functional
from sbi_rui.models.moments import Moments, moments_on_nodes
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.models.univariate.family import LOWEST_EXPONENT
from sbi_rui.search.symmetry import nearest_to
from sbi_rui.spaces import Box, Product, Simplex, Space, Window

__all__ = ["Clusters", "Mixture"]

_SAFE_EXPONENT = -LOWEST_EXPONENT - 50
_ELEMENTS = 2**16  # of θ × components × rows that are held at once: about a core's cache


class Clusters(NamedTuple):
    """The components of some θ, for a picture."""

    names: list[str]  # of the D variables
    weights: Array  # (B, K)
    means: Array  # (B, K, D)
    covariances: Array | None  # (B, K, D, D)


class Mixture(SmoothModel):
    """A subclass describes one component by m `parameters`, which come as (B, K, m).

    Its log density is linear in some `features` of a row, so that a batch of θ costs one matrix
    product.
    """

    divergences = Divergences(only_power=1.0)
    has_fingerprint = reads_column_names = True

    def __init__(self, count: int, what: str, **settings: Any) -> None:
        self.width = whole(count, what)
        super().__init__(**{what: self.width}, **settings)
        self.variables: list[str] = []  # until the data are seen
        self._featured: tuple[Tensor, Tensor] | None = None

    @property
    def work(self) -> Work:  # type: ignore[override]
        nodes = self.moment_nodes if self.variables else 0
        return Work(self.width, chunks_itself=True, moment_nodes=nodes)

    @property
    def exponential_family(self) -> Self:  # type: ignore[override]
        return self

    @property
    @abstractmethod
    def moment_nodes(self) -> int:
        """How many nodes `part_nodes` gives."""

    @property
    @abstractmethod
    def ordered_by(self) -> str:
        """`part_rank`, in words."""

    @property
    @abstractmethod
    def roles(self) -> list[str]:
        """The names of one component's parameters, with {} for its number."""

    @abstractmethod
    def part_windows(self, sample: Sample) -> list[Window]: ...

    @abstractmethod
    def part_units(self, sample: Sample) -> Array:
        """A step of natural size in each parameter, (m,)."""

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """(F, n). The first is 1."""

    @abstractmethod
    def part_natural(self, parameters: Tensor) -> Tensor:
        """(B, K, F): the coefficients of the features in each component's log density."""

    @abstractmethod
    def part_fit(self, means: Tensor) -> Tensor:
        """The most likely components, given the means of the features over each one's rows."""

    @abstractmethod
    def part_gradients(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """For x, (B or 1, 1, n, D): log densities, (B, K, n), and gradients, (B, K, n, m)."""

    @abstractmethod
    def part_nodes(self, parameters: Tensor, power: float) -> tuple[Tensor, Tensor]:
        """Nodes, (B, N, D), that follow this power of each component, and their weights."""

    @abstractmethod
    def part_overlaps(self, parameters: Tensor) -> Tensor:
        """(B, K, K): the integral of the product of two components' densities."""

    @abstractmethod
    def part_means(self, parameters: Tensor) -> Tensor:
        """(B, K, D)."""

    @abstractmethod
    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Where a light component may hide."""

    @abstractmethod
    def part_rank(self, parameters: Tensor) -> Tensor:
        """(B, K): what the components are sorted by."""

    @abstractmethod
    def part_functionals(self) -> dict[str, Functional]:
        """Quantities by name, with {} for a component's rank. Each maps (B, K, m) to (B, K)."""

    def bound_to(self, data: Any, counts: Any = None) -> Self:
        if self.variables:
            return self
        rows = as_rows(data, None)
        labels: list[Any] = list(data.columns) if is_pandas(data) and data.ndim == 2 else [None]
        if not all(isinstance(label, str) for label in labels):
            labels = [str(j + 1) for j in range(rows[:1].size)]
        if len(rows) < limits.MIN_ROWS:
            raise InputError(f"Too few rows: {len(rows)}, and it takes {limits.MIN_ROWS}.")
        return self.with_variables(labels)

    def with_variables(self, variables: list[str]) -> Self:
        bound = copy.copy(self)
        bound.variables = variables
        return bound.with_components(self.width)

    def with_components(self, count: int) -> Self:
        """The same mixture, with its bounds, but with so many components."""
        mixture = copy.copy(self)
        size = len(self.roles)
        limits.refuse_above(
            limits.MAX_DIMENSION, count * (size + 1) - 1, "The number of parameters"
        )
        mixture.width = count
        mixture.settings = self.settings | {next(iter(self.settings)): count}
        columns = count + np.arange(count * size).reshape(count, size)
        mixture.has_one_minimum = count == 1
        mixture.components = (
            Components(np.arange(count), columns, self.ordered_by) if count > 1 else None
        )
        return mixture

    def smaller_mixtures(self) -> list[Model]:
        return [self.with_components(k) for k in range(1, self.width)]

    def state(self) -> dict[str, Any]:
        return {"variables": self.variables}

    def restored(self, state: Mapping[str, Any]) -> Self:
        return self.with_variables(state["variables"])

    def read(self, data: Any) -> Array:
        if is_pandas(data) and data.ndim == 2 and set(data.columns) == set(self.variables):
            data = data[self.variables]
        return as_rows(data, len(self.variables)).reshape(-1, len(self.variables))

    def space_for(self, sample: Sample | None) -> Space:
        if sample is None or not self.variables:
            raise InputError("This model's parameters come from the data: use the test's space.")
        windows = list(zip(self.roles, self.part_windows(sample), strict=True))
        named = {
            role.replace("{}", str(k + 1), 1): window
            for k in range(self.width)
            for role, window in windows
        }
        return Product(Simplex(self.width), Box(**named))

    def parts(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The weights, (B, K), and the components' parameters."""
        return theta[:, : self.width], theta[:, self.width :].unflatten(1, (self.width, -1))

    def in_order(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """`parts`, with the components sorted."""
        weight, parameters = self.parts(theta)
        order = self.part_rank(parameters).argsort(dim=1, stable=True)
        return weight.gather(1, order), parameters.take_along_dim(order[..., None], dim=1)

    def natural(self, theta: Tensor) -> Tensor:
        """`part_natural`, with the log of each weight added."""
        weight, parameters = self.parts(theta)
        natural = self.part_natural(parameters)
        natural[..., 0] += weight.log().clamp_(min=-1e200)
        return natural

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.log_density_of(self.natural(theta), x)

    def log_density_of(self, natural: Tensor, x: Tensor) -> Tensor:
        """From the `natural` coefficients."""
        if (cached := self._featured) is None or cached[0] is not x:  # a test passes the same rows
            cached = self._featured = x, self.features(x)
        features = cached[1]
        log_p = natural.new_empty(len(natural), len(x))
        size = max(1, _ELEMENTS // (len(x) * self.width))
        # One buffer serves every chunk, since fresh pages are slow.
        buffer = natural.new_empty(min(size, len(natural)), self.width, len(x))
        for chunk, out in zip(natural.split(size), log_p.split(size), strict=True):
            logs = torch.matmul(chunk, features, out=buffer[: len(chunk)])
            log_(torch.sum(exp_(logs.clamp_(LOWEST_EXPONENT, -LOWEST_EXPONENT)), dim=1, out=out))
        least, most = log_p.aminmax()
        if not max(-least, most) < _SAFE_EXPONENT:  # far out in the tails, stay in logarithms
            far = ~(log_p.abs().amax(dim=0) < _SAFE_EXPONENT)
            log_p[:, far] = (natural @ features[:, far]).logsumexp(dim=1)
        return log_p

    def power_integral(self, theta: Tensor, beta: float, x: Tensor) -> Tensor:
        weight, parameters = self.parts(theta)
        return (weight[:, None] @ self.part_overlaps(parameters) @ weight[..., None])[:, 0]

    def axes(self, sample: Sample) -> Array:
        return np.diag(np.r_[np.ones(self.width), np.tile(self.part_units(sample), self.width)])

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        return self._gradients(theta, x[None], power, axes)[0]

    def _gradients(
        self, theta: Tensor, x: Tensor, power: float, axes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """And log p. A component without weight still has its gradient in that weight."""
        weight, parameters = self.parts(theta)
        logs, gradients = self.part_gradients(parameters, x[:, None])
        log_p = (logs + weight.log()[..., None]).logsumexp(dim=1, keepdim=True)
        ratios = logs.add_(log_p, alpha=power - 1).clamp_(LOWEST_EXPONENT, 300).exp_()
        gradients.mul_((ratios * weight[..., None])[..., None])
        of_weights = ratios.sub_((power * log_p).exp_())
        of_theta = torch.cat([of_weights.mT, gradients.transpose(1, 2).flatten(2)], dim=2)
        return of_theta.mul_(axes.diag()), log_p[:, 0]

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """Nodes serve only the second moments. An error in the first would move the target."""
        nodes, weights = self.part_nodes(self.parts(theta)[1], 1 + 2 * power)
        moments = moments_on_nodes(
            *self._gradients(theta, nodes, (1 + power) / 2, axes), weights, power
        )
        if not power:
            return moments._replace(mass=torch.ones_like(moments.mass), first=0 * moments.first)
        with torch.inference_mode(False), torch.enable_grad():
            free = theta.clone().requires_grad_()
            mass = self.power_integral(free, power, free)
            (first,) = torch.autograd.grad(mass.sum() / 2, free)
        first[:, : self.width] -= mass.detach()
        return moments._replace(mass=mass.detach()[:, 0], first=first * axes.diag())

    def with_floors(self, data: Any, fit: Callable[[Any, Sample], Array]) -> Self:
        """The model with any floors that it takes from a first `fit` to the data."""
        return self

    def cautions_of_fit(self, fit: Callable[[], Array], rows: str) -> list[str]:
        """Warnings about the fit of greatest likelihood to the `rows`, as it calls them."""
        return []

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        if self.components is None:
            return near[:0]
        places = self.places(sample, count - count // 4, rng)
        moved = self.components.with_one_moved(near, places, sample.size, rng)
        return rng.permutation(
            np.vstack([moved, self.components.with_one_split(near, count // 4, rng)])
        )

    def part_covariances(self, parameters: Tensor) -> Array | None:
        return None

    def part_picture(self, weights: Array, parameters: Tensor) -> Clusters:
        means = self.part_means(parameters).numpy()
        return Clusters(list(self.variables), weights, means, self.part_covariances(parameters))

    def clusters(self, sample: Sample, theta: Array) -> Clusters:
        """Each θ's components are labelled as the first θ's are."""
        if self.components is not None:
            weights, parameters = self.in_order(torch.tensor(theta[:1]))
            reference = torch.cat([weights, parameters.flatten(1)], 1)[0].numpy()
            theta = nearest_to(
                theta, self.components.columns, reference, self.axes(sample).diagonal()
            )
        weights, parameters = self.parts(torch.tensor(theta))
        return self.part_picture(weights.numpy(), parameters)

    def functionals(self) -> dict[str, Functional]:
        """The quantities that need no labels, by name."""

        def overall_mean(j: int, theta: Tensor) -> Tensor:
            weight, parameters = self.parts(theta)
            return (weight * self.part_means(parameters)[..., j]).sum(1)

        def keys_and(
            function: Callable[[Tensor], Tensor] | None, theta: Tensor
        ) -> tuple[Tensor, ...]:
            weight, parameters = self.parts(theta)
            return self.part_rank(parameters), function(parameters) if function else weight

        ranks = range(self.width)
        limits = (0.0, 1.0) if self.discrete else (-np.inf, np.inf)
        weights = ranks if self.width > 1 else ()
        functionals = {
            f"sorted_weight_{k + 1}": sorted_functional(partial(keys_and, None), k, (0.0, 1.0))
            for k in weights
        }
        for name, functional in self.part_functionals().items():
            keys_and_values = partial(keys_and, functional.function)
            for k in ranks:
                functionals[name.replace("{}", str(k + 1), 1)] = sorted_functional(
                    keys_and_values, k, functional.limits, functional.is_default
                )
        for j, name in enumerate(self.variables):
            functionals[f"overall_mean_{name}"] = Functional(
                partial(overall_mean, j), limits, is_default=False
            )
        return functionals

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_featured": None}
