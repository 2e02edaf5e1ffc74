"""How many components a mixture needs, by composite tests in sequence."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sbi_rui.core.arrays import fraction
from sbi_rui.core.errors import InputError, collecting, warn
from sbi_rui.core.registry import resolve
from sbi_rui.divergences import DIVERGENCES
from sbi_rui.fitting.kinds import bound
from sbi_rui.models import Model
from sbi_rui.models.base import as_model
from sbi_rui.models.components import Nested
from sbi_rui.splitting.composite import composite_test
from sbi_rui.splitting.given import unpacked

__all__ = ["ComponentCount", "count_components"]


@dataclass(frozen=True)
class ComponentCount:
    """A lower confidence bound on the number of components that the closest mixture has.

    Attributes:
        lower: The fewest components that may fit as well as the model's number.
        p_values: By number of components, for each number below the model's.
    """

    lower: int
    p_values: pd.Series
    guarantee: str
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"At least {self.lower} component{'s are' if self.lower > 1 else ' is'} needed."]
        lines += [f"  That {k} would do: p = {p:.3g}" for k, p in self.p_values.items()]
        return "\n".join([*lines, self.guarantee, *(f"Warning: {text}" for text in self.warnings)])


def count_components(
    data: Any,
    model: Model,
    *,
    divergence: Any = "kl",
    counts: Any = None,
    groups: Any = None,
    alpha: float = 0.05,
    seed: int = 0,
) -> ComponentCount:
    """The fewest components that may fit as well as `model`'s number.

    For k = 1, 2, … it tests that k components fit as well, and stops at the first k that it cannot
    reject. It overstates only if it rejects the true number, so the tests need no correction.

    The arguments that are not listed here are as for `split_test`. All tests share one split.

    Args:
        data: The rows.
        model: A built-in mixture with the most components that are of interest.
        alpha: The chance of overstating.
    """
    model, alpha = as_model(model), fraction(alpha, "alpha")
    data, counts, groups = unpacked(model, data, counts, groups)
    family = bound(model, data, counts)
    if not (smaller := family.smaller_mixtures() if isinstance(family, Nested) else []):
        raise InputError(
            f"count_components needs a built-in mixture of 2 or more components, not {model!r}. "
            "For a mixture of your own, call composite_test on each pair of families."
        )
    rule = resolve("divergence", divergence, DIVERGENCES, "terms", "loss")
    with collecting():  # those that matter are raised below
        options = {"divergence": rule, "counts": counts, "groups": groups, "seed": seed}
        results = [composite_test(data, fewer, family, **options) for fewer in smaller]
    numbers = pd.RangeIndex(1, most := len(smaller) + 1, name="components")
    # Each family holds the one before, so its largest p-value is no smaller, whatever a search met.
    p_values = pd.Series([result.p_value for result in results], numbers, name="p_value").cummax()
    lower = 1 + int((p_values < alpha).sum())
    diagnostics = list(
        dict.fromkeys(text for result in results[:lower] for text in result.warnings)
    )
    for text in diagnostics:
        warn(text)
    if rule.nu == 1:
        claim = f"the closest mixture of up to {most} components has at least that many"
    else:
        claim = f"ν = {rule.nu:.3g} times the distance to any fewer exceeds that to {most}"
    guarantee = (
        f"With probability about {1 - alpha:g} or more, {claim}, in {rule.title}. This needs a "
        "large sample. There may be more, and components need not be real groups: a wrong family "
        "can take several to fit one."
    )
    return ComponentCount(lower, p_values, guarantee, diagnostics)
