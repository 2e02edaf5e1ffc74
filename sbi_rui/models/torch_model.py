"""Any `torch.distributions` family as a model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import shared
from sbi_rui.core.errors import InputError
from sbi_rui.models.components import perches
from sbi_rui.models.sample import Sample, as_rows, refuse_rows
from sbi_rui.models.slopes import Moments, moments_on_nodes
from sbi_rui.models.torch_mixture import declared_components, find_components
from sbi_rui.models.torch_slopes import DRAWS, drawn_nodes, log_density_and_slopes
from sbi_rui.models.univariate import Univariate
from sbi_rui.protocol import blame
from sbi_rui.spaces import Space

__all__ = ["TorchModel"]

_INSIDE = 1e-12  # the share of the way toward an inner θ at which slopes are taken
_BIAS, _DRAWN_BIAS = (
    1e-3,
    0.15,
)  # in sds of a slope: well over the error of quadrature, and of draws
_CLUSTERINGS = 4
_NEAR = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8.5, 11, 15, 19, 24)
_OUTWARD = np.r_[_NEAR, 2.0 ** np.arange(5, 12), 4.0 ** np.arange(6, 21)]
_STEPS = np.r_[-_OUTWARD[::-1], 0, _OUTWARD]  # in scales, from the centre
_INWARD = np.r_[2.0 ** -np.arange(1, 8), 4.0 ** -np.arange(4, 50), 0]  # toward a support's end


@shared
@contextmanager
def _unchecked() -> Iterator[None]:
    """Without torch's checks, which refuse the points between the integers that sums use."""
    before = D.Distribution._validate_args  # noqa: SLF001 (it has no getter)
    D.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        D.Distribution.set_default_validate_args(before)


class TorchModel(Univariate):
    """`make(theta)` gets a dict of named tensors, each (B,), and returns a batch of distributions.

    Integrals are numerical, on panels placed by the distribution's location, scale and support.
    Each θ's density must integrate to 1 on them, or it is reported. A distribution of several
    variables serves `kl` only.

    `components` lists the names of each exchangeable component's parameters, in the same order for
    all, as in [["weight_1", "loc_1"], ["weight_2", "loc_2"]]. Those of a plain `MixtureSameFamily`
    are found without it.
    """

    dearness = 6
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
            if self.components is None or not np.array_equal(declared.own, self.components.own):
                self._located = {}
            self.components = declared

    def _inspect(self, theta: Array) -> Array:
        with self._distribution(torch.tensor(theta)) as law:
            if not isinstance(law, D.Distribution) or law.batch_shape != (len(theta),):
                raise InputError(
                    "make(theta) must return a torch.distributions object with batch shape (B,). "
                    "Wrap a distribution of several variables in Independent."
                )
            support = _support(law)
            self.discrete = support.is_discrete
            self.columns = law.event_shape.numel() if law.event_shape else None
            self.width = self.columns or 2
            if isinstance(law, D.MixtureSameFamily):
                self.row_work = 4 * law.component_distribution.batch_shape[-1]
            if self.columns:
                self.moment_nodes = DRAWS * max(self.row_work // 4, 1)
                self.divergences = ("kl",)
            elif law.has_enumerate_support:
                try:
                    values = law.enumerate_support(expand=False)
                except NotImplementedError:  # the support differs between the θ
                    return theta
                self.support = int(values.min()), int(values.max())
        return theta

    @contextmanager
    def _distribution(self, theta: Tensor) -> Iterator[Any]:
        with _unchecked():
            yield self._make(dict(zip(self._space.names, theta.T.clone(), strict=True)))

    def space_for(self, sample: Sample | None) -> Space:
        return self._space

    def read(self, data: Any) -> Array:
        if self.columns:
            return as_rows(data, self.columns).reshape(-1, self.columns)
        rows = super().read(data)
        with self._distribution(torch.tensor(self._examples)) as law:
            ends = [torch.as_tensor(end).flatten() for end in _ends(law)]
            excluded = _excludes_lower_end(law)
        low, high = (float(end[0]) if (end == end[0]).all() else np.nan for end in ends)
        outside = (rows <= low if excluded else rows < low) | (rows > high)
        refuse_rows(outside, rows, "is {}, outside the model's support.")
        return rows

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        with self._distribution(theta) as law:
            if self.columns:
                logs = law.log_prob(x[:, None]).masked_fill(
                    ~_support(law).check(x[:, None]), -torch.inf
                )
            else:
                at = x[:, None] if x.ndim == 1 else x.T
                low, high = (torch.as_tensor(end).to(x) for end in _ends(law))
                outside = (at <= low if _excludes_lower_end(law) else at < low) | (at > high)
                logs = law.log_prob(torch.where(outside, at.clamp(low, high), at))
                logs = logs.masked_fill(outside, -torch.inf)
            logs = logs.masked_fill(~_valid(law).to(x.device), torch.nan)
        return logs.T.to(x).contiguous()

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Blind guesses. In half of them, a mixture of several variables is put on clusters."""
        theta = super().starts(sample, rng)
        if (
            self.components is None
            or not self.columns
            or len(sample.rows) < len(self.components.own)
        ):
            return theta
        from sklearn.cluster import KMeans

        own, weights, unit = self.components.own, self.components.weights, sample.sd + 1e-300
        for guesses in (
            np.array_split(theta[: len(theta) // 2], _CLUSTERINGS) if self._located else ()
        ):
            clusters = KMeans(len(own), n_init=1, random_state=rng.integers(2**32))
            centres = clusters.fit(sample.rows / unit, sample_weight=sample.counts).cluster_centers_
            guesses[:, own], guesses[:, weights] = guesses[:, own[:1]], 1 / len(own)
            for role, variable in self._located.items():
                guesses[:, own[:, role]] = centres[:, variable] * unit[variable]
        return theta

    def hideouts(self, sample: Sample, near: Array, count: int, rng: np.random.Generator) -> Array:
        """For a mixture, a light component on a row, with its other parameters near a bound."""
        if self.components is None:
            return near[:0]
        low, high = (end[self.components.own[0]] for end in (self._space.lower, self._space.upper))
        shape = count, len(low)
        share = np.where(rng.random((count, 1)) < 0.4, 0, 10 ** rng.uniform(-3, 0, shape))
        own = low + (high - low) * np.where(rng.random((count, 1)) < 0.75, share, 1 - share)
        rows = perches(sample, count, rng).reshape(count, -1)
        for role, variable in self._located.items():
            own[:, role] = rows[:, variable]
        return self.components.with_one_moved(near, own, sample.size, rng)

    def why_not_smooth(self, theta: Tensor) -> str | None:
        with self._distribution(torch.tensor(self._space.sample(8))) as law:
            if any(len(torch.as_tensor(end).unique()) > 1 for end in _ends(law)):
                return "this model's support moves with θ"
        try:
            found = self.moments(theta, 0.0, torch.eye(theta.shape[1]).to(theta))
        except (RuntimeError, NotImplementedError) as error:
            return f"torch cannot differentiate or integrate it ({str(error).splitlines()[0]})"
        bias, sd = found.first[0], found.second[0].diagonal().sqrt()
        for block in self._space.cells[0].simplices:  # only their differences are steps
            bias[block] -= bias[block].mean()
        if (bias.abs() > (_DRAWN_BIAS if self.columns else _BIAS) * sd + 1e-9).any():
            return "the slope of its log density does not have mean 0 under the model itself"
        return None

    def slopes(self, theta: Tensor, x: Tensor, power: float, axes: Tensor) -> Tensor:
        """By autograd, just inside the space, since torch gives a weight of 0 no slope."""
        own_rows = x.ndim > 1 + bool(self.columns)
        x = x.expand(len(theta), *x.shape[own_rows:])
        inner = theta.new_tensor(self._examples[0])
        log_p, slopes = log_density_and_slopes(self._distribution, theta.lerp(inner, _INSIDE), x)
        weight = (power * log_p).exp_()[..., None] if power else torch.ones_like(log_p[..., None])
        return (slopes * weight).masked_fill_(~log_p.isfinite()[..., None], 0) * axes.diag()

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        if not self.columns:
            return super().moments(theta, power, axes)
        nodes, log_weights = drawn_nodes(self._distribution, theta)
        halves = self.slopes(theta, nodes, (1 + power) / 2, axes)
        log_p = torch.cat(
            [self.log_density(one, own) for one, own in zip(theta.split(1), nodes, strict=True)]
        )
        return moments_on_nodes(halves, log_p, log_weights.exp(), power)

    def landmarks(self, theta: Tensor) -> Tensor:
        with self._distribution(theta) as law:
            points = _landmarks(law, theta).nan_to_num(nan=0.0).clamp(-1e150, 1e150)
        if self.discrete:
            points = torch.cat([points, points.amax(dim=1, keepdim=True) + 1], dim=1).ceil()
        points = points.sort(dim=1).values
        points = points[:, torch.cat([points.new_ones(1) > 0, (points.diff() > 0).any(dim=0)])]
        total = self.masses(theta, points)[1].sum(dim=1)
        for row in torch.nonzero((total - 1).abs() > 1e-5).flatten():
            raise InputError(
                f"At θ = ({self._space.describe(theta[row].cpu().numpy())}) the density integrates "
                f"numerically to {total[row]:.6g}, not 1. Narrow the space, or use kl."
            )
        return points

    def masses(self, theta: Tensor, edges: Tensor | None = None) -> tuple[Tensor, Tensor]:
        nodes, masses = super().masses(theta, edges)
        return nodes, masses.masked_fill_(masses.isinf(), 0)  # a node that rounds onto a pole

    def peak(self, theta: Tensor) -> Tensor | None:
        with self._distribution(theta) as law:
            if isinstance(law, _UNIMODAL):
                return law.log_prob(law.mode).exp().to(theta)[:, None]
        return super().peak(theta)


_UNIMODAL = (D.Normal, D.StudentT, D.Cauchy, D.Laplace, D.Gumbel, D.LogNormal, D.Exponential)


def _support(law: Any) -> Any:
    if isinstance(law, D.MixtureSameFamily) and not law.event_shape:
        return _support(law.component_distribution)
    try:
        return law.support
    except NotImplementedError:
        return D.constraints.real


def _ends(law: Any) -> tuple[Any, Any]:
    support = _support(law)
    if support is D.constraints.boolean:
        return 0.0, 1.0
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if isinstance(law, D.MixtureSameFamily):
        low = low.amin(dim=-1) if torch.is_tensor(low) and low.ndim else low
        high = high.amax(dim=-1) if torch.is_tensor(high) and high.ndim else high
    return low, high


def _excludes_lower_end(law: Any) -> bool:
    """At such an end, as at 0 for a Weibull, torch's log density is NaN."""
    return isinstance(_support(law), D.constraints.greater_than)


def _valid(law: Any) -> Tensor:
    """Which members of the batch have parameters that torch's own checks would pass."""
    valid = torch.ones(law.batch_shape, dtype=torch.bool)
    try:
        constraints = law.arg_constraints
    except NotImplementedError:
        return valid
    for name, constraint in constraints.items():
        if name in vars(law) and not D.constraints.is_dependent(constraint):
            checked = constraint.check(vars(law)[name]).cpu()
            valid &= checked.reshape(len(valid), -1).all(dim=1) if checked.ndim else checked
    return valid


def _landmarks(law: Any, like: Tensor) -> Tensor:
    """Ladders out from the centre and in toward the ends of the support, along a new last axis."""
    if isinstance(law, D.MixtureSameFamily):
        return _landmarks(law.component_distribution, like).flatten(-2)
    if isinstance(law, D.TransformedDistribution):
        points = _landmarks(law.base_dist, like).movedim(-1, 0)
        for transform in law.transforms:
            overflows = isinstance(transform, D.ExpTransform)
            points = transform(points.clamp(-300, 300) if overflows else points)
        return points.movedim(0, -1)
    low, high = (torch.as_tensor(end).to(like)[..., None] for end in _ends(law))
    if law.has_enumerate_support and high.max() <= 512:
        return torch.arange(int(high.max()) + 1).to(like).expand(*law.batch_shape, -1)
    located = hasattr(law, "loc") and hasattr(law, "scale")
    centre, scale = (law.loc, law.scale) if located else (law.mean, law.stddev)
    centre, scale = centre.to(like)[..., None], scale.to(like)[..., None]
    ladders = [centre + scale * like.new_tensor(_STEPS)]
    for end in (low, high):
        if end.isfinite().all():
            ladders.append(end + (centre - end) * like.new_tensor(_INWARD))
    return torch.cat(ladders, dim=-1).clamp(low, high)
