"""Log densities that replace torch's own, where those lose their digits.

A difference of two log gamma functions is mostly rounding once their arguments are large. A fit
would run off to such a θ, and take the rounding for a gain.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_rui.models.univariate.negative_binomial import log_rising
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI

__all__ = ["log_prob_of"]


def log_prob_of(law: Any) -> Callable[[Tensor], Tensor]:
    is_torchs = type(law).__module__.startswith("torch.")
    replacement = _REPLACED.get(type(law).__name__) if is_torchs else None
    return law.log_prob if replacement is None else partial(replacement, law)


def _of_generalized_pareto(law: Any, x: Tensor) -> Tensor:
    """torch's own fails in float64, and has no gradient in a concentration of 0."""
    z = (x - law.loc) / law.scale
    u = (law.concentration * z).clamp(min=-1 + 1e-16)
    safe = torch.where(is_small := u.abs() < 1e-5, 1, u)
    ratio = torch.where(is_small, 1 - u / 2 + u**2 / 3, safe.log1p() / safe)  # log(1 + u)/u
    return -law.scale.log() - (z + u) * ratio


def _of_student(law: Any, x: Tensor) -> Tensor:
    df, scale = _unexpanded(law.df).to(x), _unexpanded(law.scale)
    peak = log_rising(x.new_tensor(0.5), df / 2) - scale.log() - LOG_ROOT_2PI
    return peak - (df + 1) / 2 * (((x - law.loc) / scale) ** 2 / df).log1p()


def _of_negative_binomial(law: Any, x: Tensor) -> Tensor:
    size = _unexpanded(law.total_count).to(x).clamp(min=1e-300)
    ways = log_rising(x, size) - (x + 1).lgamma()
    return ways + x * (size.log() + logsigmoid(law.logits)) + size * logsigmoid(-law.logits)


def _unexpanded(values: Tensor) -> Tensor:
    """A parameter that torch has repeated for every row, as it was before."""
    return values[tuple(slice(None if stride else 1) for stride in values.stride())]


_REPLACED = {
    "GeneralizedPareto": _of_generalized_pareto,
    "NegativeBinomial": _of_negative_binomial,
    "StudentT": _of_student,
}
