"""A `torch.distributions` law's validity, support and log density, through all that it nests.

With its argument checks off, torch gives a finite density to parameters that are not allowed, and
to values outside the support. With them on, it refuses a whole batch for one of either.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.borrowed import shared, torch_seeded
from sbi_rui.core.errors import InputError
from sbi_rui.models.custom.torch_densities import log_prob_of

__all__ = [
    "ends",
    "excludes_lower_end",
    "is_discrete",
    "log_prob",
    "name_of",
    "parts_of",
    "require_a_density",
    "unchecked",
    "valid",
]


@shared
@contextmanager
def unchecked() -> Iterator[None]:
    """Without torch's checks, which refuse the points between the integers that sums use."""
    before = D.Distribution._validate_args  # noqa: SLF001 (it has no getter)
    D.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        D.Distribution.set_default_validate_args(before)


def _is(law: Any, kind: type) -> bool:
    """Whether the law is a plain one of that kind, with no support or density of its own."""
    overridden = {
        name
        for subclass in type(law).__mro__
        if subclass is not kind and issubclass(subclass, kind)
        for name in vars(subclass)
    }
    return isinstance(law, kind) and not overridden & {"log_prob", "support"}


def _inner(law: Any) -> Any:
    """What a mixture, a product or a transform is made of. None for any other law."""
    if _is(law, D.MixtureSameFamily):
        return law.component_distribution
    return law.base_dist if _is(law, D.Independent) or _is(law, D.TransformedDistribution) else None


def parts_of(law: Any) -> Iterator[Any]:
    """The law, and each that it is made of, from the outside in."""
    while law is not None:
        yield law
        law = _inner(law)


def name_of(law: Any) -> str:
    return " of ".join(type(part).__name__ for part in parts_of(law))


def is_discrete(law: Any) -> bool:
    return bool(_support(list(parts_of(law))[-1]).is_discrete)


def require_a_density(law: Any) -> None:
    for part in parts_of(law):
        for transform in part.transforms if type(part) is D.TransformedDistribution else ():
            if not transform.bijective:
                raise InputError(
                    f"{type(transform).__name__} is not one-to-one, so torch has no density for "
                    f"this {name_of(law)}."
                )
            if is_discrete(part) and not _is_whole_shift(transform):
                raise InputError(
                    f"A {name_of(law)} is a law of counts, which a transform may only shift by a "
                    "fixed whole number."
                )


def _is_whole_shift(transform: Any) -> bool:
    if not isinstance(transform, D.AffineTransform):
        return False
    loc, scale = torch.as_tensor(transform.loc), torch.as_tensor(transform.scale)
    return bool((scale == 1).all() and (loc % 1 == 0).all())


def _support(law: Any) -> Any:
    try:
        support = law.support
    except NotImplementedError:
        support = None
    return D.constraints.real if support is None or D.constraints.is_dependent(support) else support


def valid(law: Any, count: int) -> Tensor:
    """Which of the `count` θ have parameters that torch's own checks would pass, at every depth."""
    is_valid = torch.ones(count, dtype=torch.bool)
    try:
        constraints = law.arg_constraints
    except NotImplementedError:
        constraints = {}
    for name, constraint in constraints.items():
        derived = getattr(type(law), name, None)  # as a Chi2's df is. A lazy one has a twin.
        is_given = name in vars(law) or type(derived) is property
        if is_given and not D.constraints.is_dependent(constraint):
            checked = constraint.check(getattr(law, name))
            is_batched = checked.shape[:1] == (count,)
            is_valid &= checked.reshape(count, -1).all(dim=1) if is_batched else checked.all()
    for attribute in vars(law).values():
        if isinstance(attribute, D.Distribution):
            is_valid &= valid(attribute, count)
    return is_valid


def ends(law: Any) -> tuple[Any, Any]:
    """Of each variable's support. Where a transform mixes the variables, they are not known."""
    if (inner := _inner(law)) is None:
        support = _support(law)
        while isinstance(support, D.constraints.independent):
            support = support.base_constraint
        if support is D.constraints.boolean:
            return 0.0, 1.0
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    low, high = ends(inner)
    if isinstance(law, D.MixtureSameFamily):
        shape, axis = inner.batch_shape + inner.event_shape, -1 - len(inner.event_shape)
        low = low.expand(shape).amin(dim=axis) if torch.is_tensor(low) else low
        high = high.expand(shape).amax(dim=axis) if torch.is_tensor(high) else high
    for transform in _transforms(law):
        if transform.domain.event_dim and not isinstance(transform, D.AffineTransform):
            return -np.inf, np.inf
        low, high = (_image(transform, end) for end in (low, high))
        low, high = torch.minimum(low, high), torch.maximum(low, high)
    return low, high


def _transforms(law: Any) -> list[Any]:
    flat, waiting = [], list(law.transforms if isinstance(law, D.TransformedDistribution) else ())
    while waiting:
        if isinstance(transform := waiting.pop(0), D.ComposeTransform):
            waiting[:0] = transform.parts
        else:
            flat.append(transform)
    return flat


def _image(transform: Any, end: Any) -> Tensor:
    """Of an end, under a monotone transform. torch's sigmoid stops just short of 0 and 1."""
    end = torch.as_tensor(end, dtype=torch.float64).detach()
    return (end.sigmoid() if isinstance(transform, D.SigmoidTransform) else transform(end)).detach()


def excludes_lower_end(law: Any) -> bool:
    """At such an end, as at 0 for a Weibull, torch's log density is NaN."""
    while isinstance(law, D.MixtureSameFamily):
        law = law.component_distribution
    return isinstance(_support(law), D.constraints.greater_than)


def log_prob(law: Any, x: Tensor) -> Tensor:
    """−∞ outside the support. For counts of one variable it continues between the integers."""
    if (inner := _inner(law)) is None:
        return _innermost_log_prob(law, x)
    if isinstance(law, D.MixtureSameFamily):
        logs = log_prob(inner, x.unsqueeze(-1 - len(law.event_shape)))
        logs = logs + law.mixture_distribution.logits.log_softmax(dim=-1)
        return logs.logsumexp(dim=-1)
    if isinstance(law, D.Independent):
        return _summed(log_prob(inner, x), law.reinterpreted_batch_ndims)
    logs, events = x.new_zeros(()), len(law.event_shape)
    for transform in reversed(_transforms(law)):
        preimage = transform.inv(x)
        inside = transform.codomain.check(x) & _summed(
            ~preimage.isfinite(), transform.domain.event_dim
        ).eq(0)
        if not inside.all():
            x = torch.where(
                _padded(inside, transform.codomain.event_dim),
                x,
                transform(torch.full_like(preimage, 0.5)).detach(),
            )
            preimage = transform.inv(x)
        events += transform.domain.event_dim - transform.codomain.event_dim
        log_jacobian = (
            transform.log_abs_det_jacobian(preimage, x)
            .expand(inside.shape)
            .masked_fill(~inside, torch.inf)
        )
        logs, x = logs - _summed(log_jacobian, events - transform.domain.event_dim), preimage
    return logs + _summed(log_prob(inner, x), events - len(inner.event_shape))


def _innermost_log_prob(law: Any, x: Tensor) -> Tensor:
    """What lies outside is replaced first, since a NaN there would spoil the others' gradients."""
    log_density = log_prob_of(law)
    if (support := _support(law)) is D.constraints.real:
        return log_density(x)
    if law.event_shape:
        inside = support.check(x)
        if not inside.all():
            with torch_seeded(0):
                x = torch.where(_padded(inside, len(law.event_shape)), x, law.sample().to(x))
        return law.log_prob(x).masked_fill(~inside, -torch.inf)
    low, high = (torch.as_tensor(end, dtype=x.dtype).detach() for end in ends(law))
    outside = (x <= low if excludes_lower_end(law) else x < low) | (x > high)
    if not support.is_discrete and (at_end := (x == low) | (x == high)).any():
        # A node of an integral may fall there.
        outside = outside | (at_end & log_density(x).isnan())
    if not outside.any():
        return log_density(x)
    within = torch.where(low.isfinite(), low + ((high - low) / 2).clamp(max=1), high - 1)
    within = within.floor() if support.is_discrete else within
    return log_density(torch.where(outside, within, x)).masked_fill(outside, -torch.inf)


def _summed(values: Tensor, axes: int) -> Tensor:
    return values.sum(dim=tuple(range(-axes, 0))) if axes else values


def _padded(values: Tensor, axes: int) -> Tensor:
    return values.reshape(values.shape + (1,) * axes)
