"""Integrals under a batch of `torch.distributions` laws of one variable.

Panels follow each law's centre, scale and support. A few families have closed forms.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.arrays import Array
from sbi_rui.core.borrowed import torch_seeded
from sbi_rui.core.errors import InputError
from sbi_rui.models.custom.torch_laws import ends, is_discrete, log_prob
from sbi_rui.models.quadrature import ORDER, panel_rule
from sbi_rui.models.regression.count_integrals import negative_binomial_mass, poisson_mass
from sbi_rui.models.univariate.negative_binomial import log_rising
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI, normal_power_integral

__all__ = [
    "FINE",
    "centre_of",
    "count_nodes",
    "has_a_mean",
    "landmarks",
    "power_integral",
    "rough_rule",
    "stated_mean",
]

_PLACING_DRAWS = 64  # they only place the panels of an integral
_MOST_IN_THE_TAIL = 1.01  # the mean size of a value, with the far tails, over that without them


class Ladder(NamedTuple):
    """The edges of panels, and the nodes in each."""

    outward: Array  # in scales, from the centre
    inward: Array  # shares of the way from an end of the support to the centre
    order: int = ORDER


_NEAR = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8.5, 11, 15, 19, 24)
FINE = Ladder(
    np.r_[_NEAR, 2.0 ** np.arange(5, 12), 4.0 ** np.arange(6, 21)],
    np.r_[2.0 ** -np.arange(1, 8), 4.0 ** -np.arange(4, 50), 0],
)
# With covariates, each row has a law of its own. A loss then needs some six digits, and a variance
# that the rows' own backs up needs only one or two.
_FOR_A_LOSS = Ladder(
    np.array([1, 2.5, 5, 10, 30, 150, 1e3]), np.array([0.3, 0.05, 1e-3, 1e-5, 1e-8, 0]), 7
)
_FOR_A_VARIANCE = Ladder(np.array([1.5, 3.5, 8, 40]), np.array([0.1, 5e-3, 1e-4, 0]), 3)


def _centre_and_scale(law: Any) -> tuple[Tensor, Tensor]:
    """From draws, for a law that has no moments or does not state them."""
    if hasattr(law, "loc") and hasattr(law, "scale"):
        return law.loc, law.scale
    with suppress(NotImplementedError):
        if (law.mean + law.stddev).isfinite().all():
            return law.mean, law.stddev
    try:
        with torch_seeded(0):
            draws = law.sample((_PLACING_DRAWS,)).sort(dim=0).values
    except NotImplementedError:
        raise InputError(
            f"A {type(law).__name__} has neither a mean and an sd nor a way to draw from it, so "
            "its integrals cannot be placed. Give it those, or use split_test under kl."
        ) from None
    low, middle, high = (draws[k * _PLACING_DRAWS // 4] for k in (1, 2, 3))
    return middle, (high - low).clamp(min=1e-300)


def landmarks(law: Any, like: Tensor, ladder: Ladder) -> Tensor:
    """Out from the centre and in toward the ends of the support, along a new last axis."""
    if isinstance(law, D.MixtureSameFamily):
        return landmarks(law.component_distribution, like, ladder).flatten(-2)
    if isinstance(law, D.TransformedDistribution):
        points = landmarks(law.base_dist, like, ladder).movedim(-1, 0)
        for transform in law.transforms:
            overflows = isinstance(transform, D.ExpTransform)
            points = transform(points.clamp(-300, 300) if overflows else points)
        return points.movedim(0, -1)
    low, high = (torch.as_tensor(end).to(like)[..., None] for end in ends(law))
    if law.has_enumerate_support and high.max() <= (512 if ladder is FINE else 4 * ladder.order):
        return torch.arange(int(high.max()) + 1).to(like).expand(*law.batch_shape, -1)
    centre, scale = (statistic.to(like)[..., None] for statistic in _centre_and_scale(law))
    rungs = [centre + scale * like.new_tensor(np.r_[-ladder.outward[::-1], 0, ladder.outward])]
    for end in (low, high):
        if end.isfinite().any():
            end = torch.where(end.isfinite(), end, centre)
            rungs.append(end + (centre - end) * like.new_tensor(ladder.inward))
    return torch.cat(rungs, dim=-1).clamp(low, high)


def _rule(law: Any, ladder: Ladder) -> tuple[Tensor, Tensor]:
    """Nodes and weights, along a new first axis."""
    edges = landmarks(law, torch.zeros((), dtype=torch.float64), ladder)
    edges = edges.nan_to_num(0).clamp(-1e150, 1e150)
    if discrete := is_discrete(law):  # a rare count may matter, though it lies many sds out
        edges = torch.cat([edges, edges.amax(dim=-1, keepdim=True) + ladder.order], dim=-1).ceil()
    edges = edges.sort(dim=-1).values
    nodes, weights = panel_rule(edges[..., :-1], edges[..., 1:], discrete, ladder.order)
    nodes = nodes.flatten(-2).movedim(-1, 0)
    weights = weights.flatten(-2).movedim(-1, 0)
    if discrete:
        weights = weights * (nodes <= torch.as_tensor(ends(law)[1]))
    used = weights.flatten(1).any(dim=1)
    return nodes[used], weights[used]


def rough_rule(law: Any) -> tuple[Tensor, Tensor]:
    return _rule(law, _FOR_A_VARIANCE)


def count_nodes(law: Any) -> int:
    """Those of the `rough_rule`; or a guess, for a law whose integrals cannot be placed."""
    with suppress(InputError, RuntimeError, ValueError):
        return len(rough_rule(law)[0])
    return 40


def _summed_on_nodes(law: Any, power: float) -> Tensor:
    nodes, weights = _rule(law, _FOR_A_LOSS)
    masses = log_prob(law, nodes).mul(1 + power).exp_().mul_(weights)
    return masses.masked_fill_((weights == 0) | masses.isinf(), 0).sum(dim=0)


def stated_mean(law: Any) -> Tensor | None:
    """NaN or infinite where it has none. It is None for a law that states no mean, or only inherits
    that of a parent whose density it has replaced."""
    if type(law) is D.MixtureSameFamily:
        means, weights = stated_mean(law.component_distribution), law.mixture_distribution.probs
        return None if means is None else (weights * means).masked_fill(weights == 0, 0).sum(dim=-1)
    if type(law) is D.Categorical:  # torch gives NaN, but here its values are the whole numbers
        return law.probs @ torch.arange(law.probs.shape[-1]).to(law.probs)
    nearest = next(kind for kind in type(law).__mro__ if vars(kind).keys() & {"mean", "log_prob"})
    with suppress(NotImplementedError):
        if "mean" in vars(nearest):
            is_bounded_below = torch.as_tensor(ends(law)[0]) > -torch.inf
            return law.mean.masked_fill(law.mean.isnan() & is_bounded_below, torch.inf)
    return None


def centre_of(law: Any) -> Tensor:
    """The mean, or the centre of a symmetric law, which is its mean wherever it has one."""
    if type(law) in (D.StudentT, D.Cauchy):
        return law.loc
    if (mean := stated_mean(law)) is not None:
        return mean
    return _terms_of_the_mean(law, _FOR_A_LOSS).sum(dim=0)


def _terms_of_the_mean(law: Any, ladder: Ladder) -> Tensor:
    """A transformed law's are on the nodes of its base, where the panels are even."""
    transforms: list[Any] = []
    while type(law) is D.TransformedDistribution:
        law, transforms = law.base_dist, [*law.transforms, *transforms]
    nodes, weights = _rule(law, ladder)
    masses = log_prob(law, nodes).exp() * weights
    values = D.ComposeTransform(transforms)(nodes)
    return (values * masses).masked_fill(~masses.isfinite() | (masses == 0), 0)


def has_a_mean(law: Any) -> bool:
    """A sum over nodes is always finite, so one that the far tails decide stands for no mean."""
    if (mean := stated_mean(law)) is not None:
        return bool(mean.isfinite().all())
    near, far = (_terms_of_the_mean(law, rule).abs().sum(dim=0) for rule in (_FOR_A_LOSS, FINE))
    return bool((far.isfinite() & (far <= _MOST_IN_THE_TAIL * near)).all())


def _of_student(df: Tensor, scale: Tensor, beta: float) -> Tensor:
    def log_area(exponent: Tensor) -> Tensor:  # of (1 + z²/df)^−exponent
        return (math.pi * df / (exponent - 0.5)).log() / 2 - log_rising(
            df.new_tensor(0.5), exponent - 0.5
        )

    decay = (df + 1) / 2
    return (log_area((1 + beta) * decay) - (1 + beta) * log_area(decay) - beta * scale.log()).exp()


def _of_gamma(shape: Tensor, rate: Tensor, beta: float) -> Tensor:
    raised = (1 + beta) * (shape - 1) + 1  # at or below 0, the integral is infinite
    logs = raised.clamp(min=0).lgamma() - (1 + beta) * shape.lgamma() - raised * math.log1p(beta)
    return (logs + beta * rate.log()).exp()


def _of_negative_binomial(law: Any, beta: float) -> Tensor:
    log_mean = law.mean.log().nan_to_num().clamp(-700, 700)
    log_size = law.total_count.log().nan_to_num().clamp(-700, 700)
    return negative_binomial_mass(log_mean, log_size, beta)


_CLOSED: dict[type, Callable[[Any, float], Tensor]] = {
    D.Normal: lambda law, beta: normal_power_integral(-law.scale.log() - LOG_ROOT_2PI, beta),
    D.Laplace: lambda law, beta: (2 * law.scale) ** -beta / (1 + beta),
    D.StudentT: lambda law, beta: _of_student(law.df, law.scale, beta),
    D.Gamma: lambda law, beta: _of_gamma(law.concentration, law.rate, beta),
    D.Exponential: lambda law, beta: law.rate**beta / (1 + beta),
    D.Poisson: lambda law, beta: poisson_mass(law.rate.log().nan_to_num(), beta),
    D.NegativeBinomial: _of_negative_binomial,
}


def power_integral(law: Any, beta: float) -> Tensor:
    """∫p^(1+β)."""
    if type(law) in _CLOSED:
        return _CLOSED[type(law)](law, beta)
    return _summed_on_nodes(law, beta)
