"""Functions of θ that people ask about, by name. Those of a mixture need no labels."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, as_array, fraction
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.base import Model
from sbi_rui.models.functionals import NEEDS_ONE_VARIABLE, Functional
from sbi_rui.models.quantities.expressions import expression
from sbi_rui.models.quantities.record import Named
from sbi_rui.models.quantities.spelling import OF_A_NUMBER, counts_in, number_in
from sbi_rui.models.univariate.base import Univariate
from sbi_rui.spaces import Space

__all__ = ["Named", "Probability", "Quantile", "all_named", "meaning_of", "named"]

_CHUNK = 1024


@dataclass(frozen=True, init=False)
class Probability:
    """The chance that a count is one of `values`."""

    values: tuple[int, ...]

    def __init__(self, values: Any) -> None:
        counts = np.unique(as_array(values, "values"))
        if not len(counts) or (counts % 1 != 0).any() or counts[0] < 0:
            raise InputError("probability takes one or more counts, for a model of counts.")
        object.__setattr__(self, "values", tuple(counts.astype(int).tolist()))

    def __str__(self) -> str:
        first, last, count = self.values[0], self.values[-1], len(self.values)
        run = count > 2 and last - first == count - 1
        return f"P({first} to {last})" if run else f"P({', '.join(map(str, self.values))})"

    def of(self, model: Univariate) -> Functional:
        return model.probability(self.values)


@dataclass(frozen=True)
class Quantile:
    """The least value at or below which the distribution has the share `level`."""

    level: float

    def __post_init__(self) -> None:
        fraction(self.level, "A quantile's level")

    def __str__(self) -> str:
        return f"quantile({self.level:g})"

    def of(self, model: Univariate) -> Functional:
        return model.quantile(self.level)


@dataclass(frozen=True)
class _OfTheMixing:
    """`name` is that of a model's method."""

    name: str
    number: float

    def __str__(self) -> str:
        return f"{self.name}({self.number:.15g})"

    def of(self, model: Univariate) -> Functional:
        return getattr(model, self.name)(self.number)


_MEANINGS = {
    "weight_below": "the weight of the components whose mean is at most {:g}",
    "mean_given": "the expected mean of the component that a row of {:g} came from",
}


def all_named(asked: Any, model: Model | None, space: Space) -> list[Named]:
    """One quantity, a list of them, a dict of them by name, or None for the model's own list."""
    if isinstance(asked, Mapping):
        return [replace(named(each, model, space), name=str(name)) for name, each in asked.items()]
    if asked is None:
        asked = (model and model.default_quantities()) or list(space.names)
    listed = asked if isinstance(asked, list | tuple) else [asked]
    quantities = [named(each, model, space) for each in listed]
    names = [quantity.name for quantity in quantities]
    if not quantities or len(set(names)) < len(names):
        raise InputError("Give one or more quantities with different names, or a dict by name.")
    return quantities


def named(asked: Any, model: Model | None, space: Space, may_be_arithmetic: bool = True) -> Named:
    """`model` is None for a test that has none."""
    if isinstance(asked, Named):
        return asked
    if isinstance(asked, str) and asked in space.names:
        j = space.index(asked)
        return Named(
            asked, asked, lambda theta: theta[:, j], (space.limits[0][j], space.limits[1][j]), j
        )
    if isinstance(asked, str) and (counts := counts_in(asked)) is not None:
        asked = Probability(counts)
    elif isinstance(asked, str) and (call := number_in(asked)) is not None:
        asked = _OfTheMixing(*call) if call[0] in _MEANINGS else Quantile(call[1])
    if callable(asked) and not isinstance(asked, type):
        name = getattr(asked, "__name__", "the function")
        return Named(name, asked, _checked(asked), has_labels=True, may_turn=True)
    functionals = {} if model is None else model.functionals()
    if isinstance(asked, str) and asked not in functionals:
        known = [*space.names, *functionals]
        if not may_be_arithmetic or not re.search(r"[-+*/%(`^<>&|~]|[=!]=", asked):
            raise unknown_name("parameter or quantity", asked, known)
        known += re.findall(rf"(?<!\w)(?:P|{'|'.join(OF_A_NUMBER)})\([^()]*\)", asked)
        lookup = partial(named, model=model, space=space, may_be_arithmetic=False)
        return expression(asked, known, lookup, space)
    if not isinstance(asked, str | Probability | Quantile | _OfTheMixing):
        raise InputError(
            f"A quantity is a name, an expression, a Probability, a Quantile or a function of θ, "
            f"not {asked!r}."
        )
    if isinstance(asked, str):
        functional = functionals[asked]
    elif not (isinstance(model, Univariate) and model.is_univariate):
        raise InputError(NEEDS_ONE_VARIABLE)
    else:
        functional = asked.of(model)
    function, limits, _, sorting, is_quantile, in_mixing, steps = functional

    def values(theta: Array) -> Array:
        with torch.no_grad():
            return in_chunks(lambda part: function(torch.tensor(part)).numpy(), theta, _CHUNK)

    in_data_units = is_quantile or "mean" in str(asked) or "sd" in str(asked)
    whole = is_quantile and model is not None and model.discrete
    quantity = Named(str(asked), asked, values, limits, None, in_data_units, whole, sorting=sorting)
    return replace(
        quantity,
        steps=steps,
        may_turn=steps is not None,
        is_of_the_law=sorting is None and steps is None,
        is_of_the_mixing=sorting is None,
        in_mixing=in_mixing,
    )


def meaning_of(quantity: Named, model: Model | None) -> str:
    """A sentence on a built-in quantity whose name does not explain itself, or else nothing."""
    asked, name = quantity.asked, quantity.name
    if isinstance(asked, Probability):
        return f"{name} is the chance of a count of {str(asked)[2:-1].replace(', ', ' or ')}."
    if isinstance(asked, Quantile):
        return f"{name} has {100 * asked.level:g}% of the distribution at or below it."
    if isinstance(asked, _OfTheMixing):
        return f"{name} is {_MEANINGS[asked.name].format(asked.number)}."
    if model and model.components and quantity.sorting is not None:
        key = model.components.ordered_by
        return f"The sorted_ names number the components from the lowest {key} up."
    return ""


def _checked(function: Callable[[Tensor], Any]) -> Callable[[Array], Array]:
    def values(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            returned = as_array(function(torch.tensor(theta)), "What the function returns")
        if returned.size != len(theta):
            raise InputError(f"The function gave shape {returned.shape} for {len(theta)} θ.")
        return returned.ravel()

    return values
