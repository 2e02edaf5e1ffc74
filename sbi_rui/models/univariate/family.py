"""A named family of one variable, alone or as a finite mixture."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.elementary import exp_, log_
from sbi_rui.models.base import Law, Model
from sbi_rui.models.components import Components, candidate_locations
from sbi_rui.models.functionals import Functional, LinearInMixing, sorted_functional
from sbi_rui.models.moments import Moments, moments_of_roots, unit_of
from sbi_rui.models.parameters import Layout, Parameter, suffixed
from sbi_rui.models.quadrature import edges_of, rule
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Work
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.spaces import Product, Simplex, Space

__all__ = ["LOWEST_EXPONENT", "Family"]

_MOST_SORTED = 3  # components that a default list names. Data seldom determine more.
_INSIDE = 1e-13
_NEGLIGIBLE = 1e-300
LOWEST_EXPONENT = -700.0  # exp is many times slower where its result is subnormal


class Family(Univariate):
    """A subclass describes one component. Its `part_*` methods get parameters of shape (B, K, 1).

    With `components=None` the family stands alone, and θ has no weights.
    """

    domains: ClassVar[dict[str, tuple[float, float]]]
    work = Work(fits_in_batches=True)

    def __init__(self, components: int | None, given: dict[str, Any], **settings: Any) -> None:
        self.mixed = components is not None
        self.width = whole(components, "components") if self.mixed else 1
        counted = {"components": self.width} if self.mixed else {}
        super().__init__(**counted, **settings)
        self.work = self.work._replace(width=self.width)
        self.has_one_minimum = self.width == 1
        self.lay_out(given, self.domains)

    def with_components(self, count: int) -> "Family":
        """The same mixture, with its bounds, but with so many components."""
        settings: dict[str, Any] = self.settings | {"components": count}
        return type(self)(**settings)

    def smaller_mixtures(self) -> list[Model]:
        return [self.with_components(k) for k in range(1, self.width)]

    def lay_out(self, given: dict[str, Any], domains: dict[str, tuple[float, float]]) -> None:
        count = self.width if self.mixed else None
        self.layout = Layout(
            *(Parameter(k, v, suffixed(k, count), *domains[k]) for k, v in given.items()),
            offset=count or 0,
        )
        self._given_space = None if self.layout.uses({}) else self._space(None)
        if self.width > 1:
            blocks = 1 + len(given) - len(self.layout.fixed)
            weights, *columns = np.arange(blocks * self.width).reshape(blocks, self.width)
            self.components = Components(weights, np.array(columns, int).reshape(-1, self.width).T)

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        return self.layout.given_bounds

    @abstractmethod
    def part_log_density(self, x: Tensor, log_weight: Tensor, *parameters: Tensor) -> Tensor:
        """The log density plus `log_weight`, (B, K, n), for x of shape (n,) or (B, 1, n)."""

    @abstractmethod
    def part_log_tails(self, x: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def part_landmarks(self, *parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def part_mean(self, *parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def part_mode(self, *parameters: Tensor) -> Tensor: ...

    @abstractmethod
    def part_guess(self, centre: Array, spread: Array) -> dict[str, Array]:
        """Parameters of components with about these means and standard deviations."""

    @abstractmethod
    def part_gradients(self, x: Tensor, *parameters: Tensor) -> list[Tensor]:
        """The gradient of a component's log density in each parameter, each (B, K, n)."""

    def windows(self, sample: Sample) -> dict[str, tuple[float, float]]:
        """Where to search for parameters that were given no bounds, or none away from 0."""
        return {}

    def space_for(self, sample: Sample | None) -> Space:
        windows = None if sample is None else self.windows(sample)
        if self._given_space is not None and not self.layout.uses(windows or {}):
            return self._given_space
        return self._space(windows)

    def _space(self, windows: dict[str, tuple[float, float]] | None) -> Space:
        weights = [Simplex(self.width)] if self.mixed else []
        return Product(*weights, *self.layout.spaces(windows))

    def parts(self, theta: Tensor) -> list[Tensor]:
        """The weights, then each parameter: all (B, K, 1)."""
        weight = theta[:, : self.width] if self.mixed else torch.ones_like(theta[:, :1])
        return [part[..., None] for part in (weight, *self.layout.unpack(theta))]

    def weighted_logs(self, theta: Tensor, x: Tensor) -> Tensor:
        weight, *parameters = self.parts(theta)
        return self.part_log_density(x if x.ndim == 1 else x[:, None], weight.log(), *parameters)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        logs = self.weighted_logs(theta, x)
        if self.width == 1:
            return logs[:, 0]
        total = log_(_summed(exp_(logs.clamp_(min=LOWEST_EXPONENT))))
        if total.amin() < LOWEST_EXPONENT + 50:  # far out in the tails, stay in logarithms
            far = total.amin(dim=0) < LOWEST_EXPONENT + 50
            total[:, far] = self.weighted_logs(theta, x[..., far]).logsumexp(dim=1)
        return total

    def density(self, theta: Tensor, x: Tensor) -> Tensor:
        logs = exp_(self.weighted_logs(theta, x).clamp_(min=LOWEST_EXPONENT))
        return torch.threshold_(_summed(logs), 1e-300, 0.0)

    def axes(self, sample: Sample) -> Array:
        """A weight or a probability has the unit 1, and a location or a scale the data's spread."""
        axes, spread = super().axes(sample), unit_of(sample.rows, sample)
        for j, name in enumerate(self.space_for(sample).names):
            kind = name.split("_")[0]
            axes[j, j] = {"weight": 1, "prob": 1, "size": axes[j, j]}.get(kind, spread)
        return axes

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        return self._gradients(theta, x, power, axes, 0.0)[0].mT

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        nodes, weights = rule(edges_of(Law(self, theta)), self.discrete)
        halves = self._gradients(theta, nodes, (1 + power) / 2, axes, weights.log()[:, None] / 2)
        return moments_of_roots(*halves, weights, power)

    def _gradients(
        self, theta: Tensor, x: Tensor, power: float, axes: Tensor, log_factor: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The gradients times a factor for each row, (B, P, n), and log p.

        They come from logarithms, so that a component without weight still has its gradient in that
        weight. On a limit such as a rate of 0, the gradient is taken just inside it.
        """
        weight, *unclamped = self.parts(theta)
        parameters = [
            value.clamp(least + _INSIDE if least == 0 else least, most - _INSIDE)
            for value, (least, most) in zip(unclamped, self.domains.values(), strict=True)
        ]
        x = x if x.ndim == 1 else x[:, None]
        logs = self.part_log_density(x, torch.zeros_like(weight), *parameters).clamp_(min=-1e300)
        responsibilities = logs + weight.log()
        highest = responsibilities.amax(dim=1, keepdim=True)
        total = _summed(_exp_or_zero_(responsibilities.sub_(highest)))[:, None]
        log_p = total.log().add_(highest)
        log_scale = log_p * power + log_factor
        scale = _exp_or_zero_(log_scale.clone())
        responsibilities.mul_(scale / total)
        gradients = zip(self.domains, self.part_gradients(x, *parameters), strict=True)
        columns = [  # no share has no gradient
            (responsibilities * gradient).nan_to_num_(0, torch.inf, -torch.inf)
            for name, gradient in gradients
            if name not in self.layout.fixed
        ]
        if self.mixed:
            columns.insert(0, _exp_or_zero_(logs.sub_(log_p).add_(log_scale)).sub_(scale))
        return torch.cat(columns, dim=1).mul_(axes.diag()[:, None]), log_p[:, 0]

    def log_tails(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        weight, *parameters = self.parts(theta)
        below, above = self.part_log_tails(x[:, None], *parameters)
        return (below + weight.log()).logsumexp(dim=1), (above + weight.log()).logsumexp(dim=1)

    def landmarks(self, theta: Tensor) -> Tensor:
        return self.part_landmarks(*self.parts(theta)[1:]).flatten(1)

    def mean(self, theta: Tensor) -> Tensor:
        weight, *parameters = self.parts(theta)
        return (weight * self.part_mean(*parameters)).sum(dim=(1, 2))

    def mixing(self, theta: Tensor) -> tuple[Tensor, Tensor] | None:
        return self._means_and("weight", theta)[::-1] if self.mixed else None

    def _means_and(self, name: str, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's mean, which ranks it, and one property of it. Both are (B, K)."""
        weight, *parameters = self.parts(theta)
        properties = dict(zip(self.domains, parameters, strict=True))
        properties |= {"weight": weight, "mean": self.part_mean(*parameters)}
        return properties["mean"][..., 0], properties[name][..., 0]

    def functionals(self) -> dict[str, Functional]:
        in_mixing = LinearInMixing.averaging(lambda parameters: self.part_mean(*parameters))
        mean = Functional(self.mean, self.value_range, in_mixing=in_mixing)
        functionals = super().functionals() | {"mean": mean}
        limits = {"mean": self.value_range, "weight": (0.0, 1.0)}
        other_limits = {
            name: (0.0, most) for name, (_, most) in self.domains.items() if name not in limits
        }
        for name, ends in (limits | other_limits).items() if self.width > 1 else ():
            is_default = name in limits and self.width <= _MOST_SORTED
            for k in range(self.width):
                keys_and_values = partial(self._means_and, name)
                functional = sorted_functional(keys_and_values, k, ends, is_default)
                functionals[f"sorted_{name}_{k + 1}"] = functional
        return functionals

    def probability(self, counts: Sequence[int]) -> Functional:
        x = torch.tensor(counts, dtype=torch.float64)

        def of_one(parameters: list[Tensor]) -> Tensor:
            return self.part_logs(x, parameters).exp().sum(dim=2, keepdim=True)

        return super().probability(counts)._replace(in_mixing=LinearInMixing.averaging(of_one))

    def quantile(self, level: float) -> Functional:
        def excess(parameters: list[Tensor], value: float) -> Tensor:
            """Between two counts, the distribution function is joined by a line."""
            x = torch.tensor([[[0.0, 1.0]]], dtype=torch.float64) + math.floor(value)
            above = self.part_log_tails(x, *parameters)[1].exp()
            return torch.lerp(above[..., 0], above[..., 1], value % 1) - (1 - level)

        in_mixing = LinearInMixing(excess) if self.discrete else None
        return super().quantile(level)._replace(in_mixing=in_mixing)

    def weight_below(self, mean: float) -> Functional:
        def of_one(parameters: list[Tensor]) -> Tensor:
            return (self.part_mean(*parameters) <= mean).double()

        return super().weight_below(mean)._replace(in_mixing=LinearInMixing.averaging(of_one))

    def mean_given(self, x: float) -> Functional:
        row = torch.tensor([x], dtype=torch.float64)

        def excess(parameters: list[Tensor], value: float) -> Tensor:
            return self.part_logs(row, parameters).exp() * (self.part_mean(*parameters) - value)

        return super().mean_given(x)._replace(in_mixing=LinearInMixing(excess))

    def part_logs(self, x: Tensor, parameters: list[Tensor]) -> Tensor:
        """Each component's own log density."""
        return self.part_log_density(x, torch.zeros_like(parameters[0]), *parameters)

    def peak(self, theta: Tensor) -> Tensor:
        weight, *parameters = self.parts(theta)
        tops = self.part_log_density(self.part_mode(*parameters), weight.log(), *parameters)
        return tops.exp().sum(dim=1)

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Components on even quantiles; on the mean; with a light one at an extreme; at random."""
        low, middle, high = sample.quantiles([0.25, 0.5, 0.75])
        robust_sd = (high - low) / 1.35 or sample.sd
        if self.width == 1:
            centre = np.array([middle, sample.mean, *sample.quantiles([0.15, 0.85])])[:, None]
            spread = np.array([robust_sd, sample.sd, robust_sd / 2, robust_sd / 2])[:, None]
            weights = np.ones((4, int(self.mixed)))
        else:
            shape = (min(3 * self.width + self.width // 3, 14), self.width)
            levels = np.sort(rng.beta(0.7, 0.5, shape), axis=1)
            levels[0] = (np.arange(self.width) + 0.5) / self.width
            centre = sample.quantiles(levels)
            spread = robust_sd * np.exp(rng.uniform(-1.5, 0.7, shape))
            weights = rng.dirichlet(np.full(self.width, 3.0), len(levels))
            spread[0], weights[0] = robust_sd / self.width, 1 / self.width
            centre[1] = sample.mean + robust_sd * np.linspace(-0.3, 0.3, self.width)
            spread[1] = np.geomspace(robust_sd / 2 + 1e-300, 2 * sample.sd + 1e-300, self.width)
            for row, extreme in ((2, sample.rows[0]), (3, sample.rows[-1])):
                centre[row] = np.r_[extreme, centre[1, 1:]]
                spread[row] = np.r_[robust_sd / 5, spread[0, 1:]]
                weights[row] = np.r_[0.02, np.full(self.width - 1, 0.98 / (self.width - 1))]
        return np.hstack([weights, self.layout.pack(**self.part_guess(centre, spread))])

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Components of every width on single rows."""
        rows = candidate_locations(sample, count, rng)[:, None]
        guess = self.part_guess(rows, self._widths(sample, count, rng)[:, None])
        return self.layout.pack(**guess)[:, :: self.width]

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """One of those as a light component of a mixture, or else as the whole."""
        places = self.places(sample, count, rng)
        if self.components is None:
            return np.hstack([np.ones((count, int(self.mixed))), places])
        return self.components.with_one_moved(near, places, sample.size, rng)

    def _widths(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        return sample.spread * 10 ** rng.uniform(-3, 1.5, count)


def _exp_or_zero_(logs: Tensor) -> Tensor:
    """In place, and 0 where the result would be subnormal."""
    return torch.threshold_(exp_(logs.clamp_(min=LOWEST_EXPONENT)), _NEGLIGIBLE, 0.0)


def _summed(terms: Tensor) -> Tensor:
    """The sum over components. For a few, plain additions are faster than torch's reduction."""
    if terms.shape[1] > 6:
        return terms.sum(dim=1)
    first, *others = terms.unbind(dim=1)
    total = first + others.pop() if others else first
    for term in others:
        total.add_(term)
    return total
