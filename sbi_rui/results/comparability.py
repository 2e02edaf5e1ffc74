"""Whether a quantity means the same in two fits."""

from typing import Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.design.terms import difference, incomparable
from sbi_rui.models.quantities.named import Named, all_named
from sbi_rui.results.fit_result import FitResult, fitted_of, observations_of

__all__ = ["require_comparable"]


def require_comparable(ours: FitResult, theirs: FitResult, quantities: Any) -> None:
    """Refuse one that reads a parameter which our data coded otherwise than theirs."""
    reasons = _reasons(ours, theirs)
    for quantity in all_named(quantities, ours.model, fitted_of(ours).space):
        for name in [name for name in reasons if _reads(quantity, name, ours)][:1]:
            raise InputError(
                f"{quantity.name} does not mean the same in the two fits: {reasons[name]}. Or "
                "compare only the quantities that do not rest on that."
            )


def _reasons(ours: FitResult, theirs: FitResult) -> dict[str, str]:
    """By parameter."""
    first, second, names = ours.model, theirs.model, fitted_of(ours).space.names
    if not (isinstance(first, ConditionalModel) and isinstance(second, ConditionalModel)):
        return {}
    if first.coding is None or second.coding is None:
        return {}
    response, other = first.coding.response_variable, second.coding.response_variable
    if response and other and (reason := difference(response, [other])):
        return dict.fromkeys(names, reason)
    if response and other and response.columns == other.columns and response.text != other.text:
        reason = f"the response is {response.text} in one fit and {other.text} in the other"
        return dict.fromkeys(names, f"{reason}. Give both the same")
    terms = first.formula_terms(), second.formula_terms()
    reasons = incomparable(*terms, observations_of(ours).table)
    return {name: reasons[name] for name in names if name in reasons}


def _reads(quantity: Named, parameter: str, fit: FitResult) -> bool:
    space = fitted_of(fit).space
    theta = np.tile(fitted_of(fit).estimate, (3, 1))
    j = space.index(parameter)
    theta[1:, j] = space.lower[j], space.upper[j]
    at_the_fit, *moved = quantity.values(theta)
    return any(value != at_the_fit for value in moved)
