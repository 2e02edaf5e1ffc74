"""Any `torch.distributions` family as a model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError
from sbi_rui.models.components import candidate_locations
from sbi_rui.models.custom.torch_gradients import DRAWS, drawn_nodes, log_density_and_gradients
from sbi_rui.models.custom.torch_integrals import FINE, has_a_mean, landmarks, stated_mean
from sbi_rui.models.custom.torch_laws import (
    ends,
    excludes_lower_end,
    is_discrete,
    log_prob,
    name_of,
    parts_of,
    require_a_density,
    unchecked,
    valid,
)
from sbi_rui.models.custom.torch_mixture import declared_components, find_components
from sbi_rui.models.functionals import Functional
from sbi_rui.models.moments import Moments, moments_on_nodes
from sbi_rui.models.sample import Sample, as_rows, refuse_rows
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.protocol import blame
from sbi_rui.spaces import Space

__all__ = ["TorchModel"]

_INSIDE = 1e-12  # the share of the way toward an inner θ at which gradients are taken
# In sds of a gradient: well over the error of quadrature, and of draws.
_BIAS, _DRAWN_BIAS = 1e-3, 0.15
_REGROUPED = 24
_CLUSTERINGS = 4
_BEYOND = 1e-3  # of a bound's size: past torch's own tolerance for rounding
_TRIED = 11  # θ at which the support is compared
_TOWARD_AN_END = 1e-5, 1e-7  # shares of the way from it to the centre, where its density is read


class TorchModel(Univariate):
    """`make(theta)` gets a dict of named tensors, each (B,), and returns a batch of distributions.

    Integrals are numerical, on panels placed by the distribution's location, scale and support.
    Each θ's density must integrate to 1 on them, or it is reported. A distribution of several
    variables serves `kl` only.

    `components` lists the names of each exchangeable component's parameters, in the same order for
    all, as in [["weight_1", "loc_1"], ["weight_2", "loc_2"]]. Those of a plain `MixtureSameFamily`
    are found without it.
    """

    is_users_code = True

    def __init__(
        self,
        make: Callable[[dict[str, Tensor]], D.Distribution],
        space: Space,
        *,
        components: Sequence[Sequence[str]] | None = None,
    ) -> None:
        if not callable(make) or not isinstance(space, Space):
            raise InputError("TorchModel takes a function and a space, such as Box(rate=(1, 9)).")
        super().__init__(make=make, space=space, components=components)
        self._make, self._space = make, space
        self._examples = np.vstack([space.sample(3), space.points])
        blame(self._inspect, self._examples, space)
        self.components, self._located = find_components(self._distribution, space)
        if components is not None:
            declared = declared_components(components, self._distribution, space)
            if self.components is None or not np.array_equal(
                declared.parameters, self.components.parameters
            ):
                self._located = {}
            self.components = declared

    def _inspect(self, theta: Array) -> Array:
        with self._distribution(torch.tensor(theta)) as law:
            if not isinstance(law, D.Distribution) or law.batch_shape != (len(theta),):
                raise InputError(
                    "make(theta) must return a torch.distributions object with batch shape (B,). "
                    "Wrap a distribution of several variables in Independent."
                )
            self.discrete = is_discrete(law)
            self._name = name_of(law)
            self._event = law.event_shape
            require_a_density(law)
            self.columns = math.prod(law.event_shape) if law.event_shape else None
            self.is_univariate = not self.columns
            is_mixed = isinstance(law, D.MixtureSameFamily)
            count = law.component_distribution.batch_shape[-1] if is_mixed else 1  # type: ignore[attr-defined]
            self.work = Work(
                width=self.columns or 2,
                row_work=4 * count if is_mixed else 1,
                integral_cost=6,
                moment_nodes=DRAWS * count if self.columns else 0,
            )
            if self.columns:
                self.divergences = Divergences(("kl",))
            elif law.has_enumerate_support:
                try:
                    values = law.enumerate_support(expand=False)
                except NotImplementedError:  # the support differs between the θ
                    return theta
                self.support = int(values.min()), int(values.max())
        return theta

    @contextmanager
    def _distribution(self, theta: Tensor) -> Iterator[Any]:
        with unchecked():
            yield self._make(dict(zip(self._space.names, theta.T.clone(), strict=True)))

    def space_for(self, sample: Sample | None) -> Space:
        return self._space

    @cached_property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        """A bound is the law's own if the law is not valid just beyond it."""
        ranges = {}
        limits = np.array(self._space.limits)
        for name in self._space.box_names:
            j = self._space.index(name)
            beyond = self._examples[[0, 0]]
            beyond[:, j] = limits[:, j] + np.array([-1, 1]) * _BEYOND * (
                abs(limits[:, j]) + _BEYOND
            )
            try:
                with torch.no_grad(), self._distribution(torch.tensor(beyond)) as law:
                    is_valid_beyond = valid(law, 2).numpy()
            except Exception:  # the user's function need not be defined there
                is_valid_beyond = np.ones(2, bool)
            low, high = np.where(is_valid_beyond, [-np.inf, np.inf], limits[:, j])
            ranges[name] = low, high
        return ranges

    def read(self, data: Any) -> Array:
        if self.columns:
            if len(self._event) > 1 and np.shape(data)[1:] == self._event:  # a matrix for each row
                data = as_array(data, "The data").reshape(-1, self.columns)
            return as_rows(data, self.columns).reshape(-1, self.columns)
        rows = super().read(data)
        with self._distribution(torch.tensor(self._examples)) as law:
            support_ends = [torch.as_tensor(end).flatten() for end in ends(law)]
            excluded = excludes_lower_end(law)
            undefined = [float(end[0]) for end in support_ends if _is_undefined_at(law, end)]
        low, high = (float(end[0]) if (end == end[0]).all() else np.nan for end in support_ends)
        outside = (
            (rows <= low if excluded else rows < low) | (rows > high) | np.isin(rows, undefined)
        )
        refuse_rows(outside, rows, "is {}, outside the model's support.")
        return rows

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        with self._distribution(theta) as law:
            at = x[:, None] if x.ndim == 1 else x.T
            logs = log_prob(law, x.reshape(-1, 1, *self._event) if self.columns else at)
            logs = logs.masked_fill(~valid(law, len(theta)), torch.nan)
        return logs.T.to(x).contiguous()

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Blind guesses. In half of them, a mixture of several variables is put on clusters."""
        theta = super().starts(sample, rng)
        if (
            self.components is None
            or not self.columns
            or len(sample.rows) < len(self.components.parameters)
        ):
            return theta
        from sklearn.cluster import KMeans

        columns, weights = self.components.parameters, self.components.weights
        unit = sample.sd + 1e-300
        for guesses in (
            np.array_split(theta[: len(theta) // 2], _CLUSTERINGS) if self._located else ()
        ):
            clusters = KMeans(len(columns), n_init=1, random_state=rng.integers(2**32))
            centres = clusters.fit(sample.rows / unit, sample_weight=sample.counts).cluster_centers_
            guesses[:, columns], guesses[:, weights] = guesses[:, columns[:1]], 1 / len(columns)
            for role, variable in self._located.items():
                guesses[:, columns[:, role]] = centres[:, variable] * unit[variable]
        return theta

    def moves(self, sample: Sample, fits: Array, effort: float, rng: np.random.Generator) -> Array:
        """The fits, with one component merged into another and placed anew on a row."""
        return self.candidates(sample, fits, max(int(_REGROUPED * effort), 1), rng)

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        if self.components is None:
            return near[:0]
        places = self.places(sample, count, rng)
        return self.components.with_one_moved(near, places, sample.size, rng)

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """On a row, with their other parameters near a bound."""
        assert self.components is not None
        low, high = (
            end[self.components.parameters[0]] for end in (self._space.lower, self._space.upper)
        )
        shape = count, len(low)
        share = np.where(rng.random((count, 1)) < 0.4, 0, 10 ** rng.uniform(-3, 0, shape))
        places = low + (high - low) * np.where(rng.random((count, 1)) < 0.75, share, 1 - share)
        rows = candidate_locations(sample, count, rng).reshape(count, -1)
        for role, variable in self._located.items():
            places[:, role] = rows[:, variable]
        return places

    def why_not_smooth(self, theta: Tensor) -> str | None:
        with self._distribution(torch.tensor(self._space.sample(_TRIED))) as law:
            moving = [[*map(_varies, _ends_by_theta(part))] for part in parts_of(law)]
        if np.any(moving) and not self._fades_at_its_ends(theta, np.any(moving, axis=0)):
            return f"this {self._name}'s support moves with θ, and it is dense at that end"
        try:
            moments = self.moments(theta, 0.0, torch.eye(theta.shape[1]).to(theta))
        except (RuntimeError, NotImplementedError) as error:
            cause = (str(error) or type(error).__name__).splitlines()[0]
            return f"torch cannot differentiate or integrate this {self._name} ({cause})"
        bias, sd = moments.first[0], moments.second[0].diagonal().sqrt()
        for block in self._space.cells[0].simplices:  # only their differences are steps
            bias[block] -= bias[block].mean()
        if (bias.abs() > (_DRAWN_BIAS if self.columns else _BIAS) * sd + 1e-9).any():
            return (
                f"the gradient of this {self._name}'s log density does not have mean 0 under itself"
            )
        return None

    def _fades_at_its_ends(self, theta: Tensor, are_moving: Array) -> bool:
        """Whether the density falls to 0 faster than the distance from each end that moves. The
        information is then finite, and the model regular (Smith, 1985). That holds for a
        generalised Pareto whose shape is above −1/2."""
        if self.columns or self.discrete:
            return False
        with torch.no_grad(), self._distribution(theta) as law:
            components = law.component_distribution if isinstance(law, D.MixtureSameFamily) else law
            centre = landmarks(components, theta, FINE).nanmedian(dim=-1).values
            for end in compress(_ends_by_theta(components), are_moving):
                near, nearer = (
                    log_prob(components, end + k * (centre - end)) for k in _TOWARD_AN_END
                )
                power = (near - nearer) / math.log(_TOWARD_AN_END[0] / _TOWARD_AN_END[1])
                if (end.isfinite() & nearer.isfinite() & (power < 1.001)).any():
                    return False
        return True

    def gradients(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        """By autograd, just inside the space, since torch gives a weight of 0 no gradient."""
        has_rows_by_theta = x.ndim > 1 + bool(self.columns)
        x = x.expand(len(theta), *x.shape[has_rows_by_theta:])
        inner = theta.new_tensor(self._examples[0])
        log_p, gradients = log_density_and_gradients(
            self._distribution, theta.lerp(inner, _INSIDE), x
        )
        weight = (power * log_p).exp_()[..., None] if power else torch.ones_like(log_p[..., None])
        return (gradients * weight).masked_fill_(~log_p.isfinite()[..., None], 0) * axes.diag()

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        if not self.columns:
            return super().moments(theta, power, axes)
        nodes, log_weights = drawn_nodes(self._distribution, theta)
        halves = self.gradients(theta, nodes, (1 + power) / 2, axes)
        log_p = torch.cat(
            [self.log_density(point, x) for point, x in zip(theta.split(1), nodes, strict=True)]
        )
        return moments_on_nodes(halves, log_p, log_weights.exp(), power)

    def landmarks(self, theta: Tensor) -> Tensor:
        with self._distribution(theta) as law:
            points = landmarks(law, theta, FINE).nan_to_num(nan=0.0).clamp(-1e150, 1e150)
        if self.discrete:
            points = torch.cat([points, points.amax(dim=1, keepdim=True) + 1], dim=1).ceil()
        points = points.sort(dim=1).values
        points = points[:, torch.cat([points.new_ones(1) > 0, (points.diff() > 0).any(dim=0)])]
        total = self.masses(theta, points)[1].sum(dim=1)
        for row in torch.nonzero((total - 1).abs() > 1e-5).flatten():
            raise InputError(
                f"At θ = ({self._space.describe(theta[row].numpy())}) the density of this "
                f"{self._name} integrates numerically to {total[row]:.6g}, not 1. Narrow the "
                "space, or use split_test under kl."
            )
        return points

    def masses(self, theta: Tensor, edges: Tensor | None = None) -> tuple[Tensor, Tensor]:
        nodes, masses = super().masses(theta, edges)
        return nodes, masses.masked_fill_(masses.isinf(), 0)  # a node that rounds onto a pole

    def mean(self, theta: Tensor) -> Tensor:
        """torch's own, where it has one. A sum over nodes is finite, however heavy the tail."""
        with self._distribution(theta) as law:
            mean, is_valid = stated_mean(law), valid(law, len(theta))
        if mean is None or not is_valid.all():
            return super().mean(theta)
        if (is_unknown := mean.isnan()).any():
            return mean.to(theta).masked_scatter(is_unknown, super().mean(theta[is_unknown]))
        return mean.to(theta).clone()

    def mixing(self, theta: Tensor) -> tuple[Tensor, Tensor] | None:
        with self._distribution(theta) as law:
            if self.columns or not isinstance(law, D.MixtureSameFamily):
                return None
            means, weights = stated_mean(law.component_distribution), law.mixture_distribution.probs
        if means is None or means.isnan().all():
            return None
        return weights.expand_as(means).to(theta), means.to(theta)

    def weighted_logs(self, theta: Tensor, x: Tensor) -> Tensor:
        with self._distribution(theta) as law:
            logs = log_prob(law.component_distribution, x[:, None, None])
            return (logs + law.mixture_distribution.probs.log()).permute(1, 2, 0).to(theta)

    def centre(self, theta: Tensor) -> Tensor:
        return super().mean(theta)

    def functionals(self) -> dict[str, Functional]:
        functionals = super().functionals()
        if "mean" in functionals and not self._may_have_a_mean:
            functionals["mean"] = Functional(
                self._refuse_the_mean, functionals["mean"].limits, is_default=False
            )
        return functionals

    def default_quantities(self) -> list[str]:
        names = super().default_quantities()
        return [name for name in names if name != "mean" or self._may_have_a_mean]

    @cached_property
    def _may_have_a_mean(self) -> bool:
        for theta in torch.tensor(self._space.sample(_TRIED)).split(1):
            with torch.no_grad(), self._distribution(theta) as law:
                if has_a_mean(law):
                    return True
        return False

    def _refuse_the_mean(self, theta: Tensor) -> Tensor:
        raise InputError(
            f"This {self._name} has no mean, since its tails are too heavy. Ask for the median."
        )

    def peak(self, theta: Tensor) -> Tensor | None:
        with self._distribution(theta) as law:
            if isinstance(law, _UNIMODAL):
                return law.log_prob(law.mode).exp().to(theta)[:, None]
        return super().peak(theta)


_UNIMODAL = (D.Normal, D.StudentT, D.Cauchy, D.Laplace, D.Gumbel, D.LogNormal, D.Exponential)


def _is_undefined_at(law: Any, end: Tensor) -> bool:
    """Whether torch's density is NaN at an end of the support that all the θ share."""
    if (
        not end.isfinite().all()
        or (end != end[0]).any()
        or log_prob(law, end[0].double()).isfinite().any()
    ):
        return False
    return bool(law.log_prob(end[0].double()).isnan().any())


def _ends_by_theta(law: Any) -> list[Tensor]:
    return [torch.as_tensor(end).expand(law.batch_shape + law.event_shape) for end in ends(law)]


def _varies(by_theta: Tensor) -> bool:
    return bool(by_theta.ndim and len(by_theta) == _TRIED and (by_theta != by_theta[:1]).any())
