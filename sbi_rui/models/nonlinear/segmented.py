"""A line that bends."""

import copy
import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.formulas import Syntax
from sbi_rui.core.seeds import generator
from sbi_rui.models.design.formula import INTERCEPT, Formula
from sbi_rui.models.nonlinear.least_squares import LeastSquares
from sbi_rui.models.sample import Sample

__all__ = ["SegmentedRegression"]

# A break stays so far into the covariate's values. Nearer an end, a few rows would decide a slope.
_MARGIN = 0.05
_GRID, _MOST_TRIED, _STARTS = 40, 400, 8  # places for a break; sets of them; those followed
_MOST_BREAKS = 10


class SegmentedRegression(LeastSquares):
    """A linear regression whose slope in `at` changes by `change_k` at `break_k`.

    Args:
        formula: Such as "y ~ age + sex". The coefficient of `at` is the slope before any break.
        at: The term in which the line bends.
        breaks: How many. They are numbered from the lowest up.
        coef: By name, a parameter's bounds or a number that fixes it. By default a break lies
            within the central 90% of the covariate's values.
        sd: The same for the errors' sd.
    """

    _state: dict[str, Any]
    _at: int  # the place of that term among the columns

    def __init__(
        self, formula: str, at: str, breaks: int = 1, *, coef: Any = None, sd: Any = None
    ) -> None:
        if not (isinstance(formula, str) and isinstance(at, str)):
            raise InputError("Give a formula and a term of it, as in 'y ~ age + sex', at='age'.")
        if (breaks := whole(breaks, "breaks")) > _MOST_BREAKS:
            raise InputError(f"breaks is {breaks}, above the limit of {_MOST_BREAKS}.")
        if coef is not None and not isinstance(coef, Mapping):
            raise InputError("coef must be a dict by name, such as {'break_1': (20, 60)}.")
        super().__init__(formula=formula, at=at, breaks=breaks, coef=coef and dict(coef), sd=sd)
        self.formula, self.along = formula, at
        self._pairs = [(f"break_{k + 1}", f"change_{k + 1}") for k in range(breaks)]

    @property
    def table_options(self) -> dict[str, Any]:
        return {"formula": self.formula}

    def keeps_column(self, name: str) -> bool:
        return name in Syntax.of(self.formula).names

    def curve(self, values: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """A break that lies below the one before counts as lying with it."""
        assert self.columns is not None
        mean = values[INTERCEPT] + 0 * x[:, 0]
        place = x.new_tensor(-math.inf)
        for name, column in zip(self.columns, x.T, strict=False):
            mean = mean.addcmul(values[name], column)
        for break_name, change_name in self._pairs:
            place = torch.maximum(place, values[break_name])
            mean = mean.addcmul(values[change_name], (x[:, self._at] - place).clamp_(min=0))
        return mean

    def bound(self, data: Any, is_whole: bool, weights: Array | None) -> Self:
        coding = Formula.of(self.formula, data, is_whole, weights)
        at = self.settings["at"]
        terms = [
            name for name in coding.columns if name in coding.factors and name not in coding.pinned
        ]
        if at not in terms:
            raise InputError(
                f"{unknown_name('numeric term for at', at, terms)} The formula must have the term "
                "in which the line bends."
            )
        sample = Sample.tally(coding.rows(data)[:, coding.columns.index(at)], weights)
        if len(values := sample.rows) < len(self._pairs) + 3:
            raise InputError(
                f"{at} has {len(values)} different values, and {len(self._pairs)} break(s) need "
                f"{len(self._pairs) + 3}. Make it a factor in a LinearRegression."
            )
        ends = _quantiles(sample, np.array([_MARGIN, 1 - _MARGIN])).clip(values[1], values[-2])
        ends = ends if ends[0] < ends[1] else values[[1, -2]]
        state = {"columns": coding.columns, "implied": coding.pinned, "ends": ends.tolist()}
        bound = self.restored(state | {"response": coding.response.text})
        bound.coding = coding
        return bound

    def state(self) -> dict[str, Any]:
        return self._state

    def restored(self, state: Mapping[str, Any]) -> Self:
        bound = copy.copy(self)
        low, high = state["ends"]
        bound._state = {key: state[key] for key in ("columns", "implied", "ends", "response")}  # noqa: SLF001
        bound.columns, bound.response_name = list(state["columns"]), state["response"]
        bound.variables = [*bound.columns, bound.response_name]
        bound._at = bound.columns.index(self.settings["at"])  # noqa: SLF001
        ranges = dict.fromkeys([INTERCEPT, *bound.columns], (-math.inf, math.inf))
        for break_name, change_name in self._pairs:
            for name in {break_name, change_name} & ranges.keys():
                raise InputError(f"Two parameters would be named {name!r}. Rename the column.")
            ranges |= {break_name: (low, high), change_name: (-math.inf, math.inf)}
        bound.take_parameters(ranges | {k: (v, v) for k, v in state["implied"].items()}, {})
        if any(break_name not in (self.settings["coef"] or {}) for break_name, _ in self._pairs):
            bound.note = f"A break may lie from {low:.4g} to {high:.4g}. Use coef to change that."
        return bound

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """For breaks on a grid, the rest by linear least squares. The lowest dips are kept."""
        space = self.parameters.space
        rng = generator(0, "breaks")  # a grid, which is the same under any seed
        sample = sample.thinned(2000, rng)
        breaks = [space.index(name) for name, _ in self._pairs if name in space.names]
        linear = [j for j, name in enumerate(space.names) if j not in breaks and name != "sd"]
        levels = np.linspace(0, 1, _GRID)
        if len(breaks) <= 2:
            levels = np.array(list(combinations(levels[:: len(breaks) or 1], len(breaks))))
        else:
            levels = np.sort(rng.random((_MOST_TRIED, len(breaks))), axis=1)
        theta = np.zeros((len(levels), len(space.names)))
        theta[:, breaks] = _quantiles(Sample.tally(sample.rows[:, self._at], sample.counts), levels)
        theta[:, breaks] = theta[:, breaks].clip(*(limit[breaks] for limit in space.limits))
        terms = self.on_rows(self.terms, torch.from_numpy(sample.rows))
        root = sample.weights**0.5
        squares = np.empty(len(theta))
        unit = abs(sample.rows[:, -1]).max() or 1.0
        for k, start in enumerate(theta):
            residuals = root * terms(np.vstack([start, start + unit * np.eye(len(start))[linear]]))
            design = (residuals[1:] - residuals[0]).T / unit
            norms = np.linalg.norm(design, axis=0) + 1e-300
            start[linear] = np.linalg.lstsq(design / norms, -residuals[0])[0] / norms
            squares[k] = np.square(residuals[0] + design @ start[linear]).sum()
        padded = np.r_[np.inf, squares, np.inf]
        dips = np.flatnonzero((squares <= padded[:-2]) & (squares <= padded[2:]))
        return theta[dips[squares[dips].argsort()[:_STARTS]]]


def _quantiles(column: Sample, levels: Array) -> Array:
    """NumPy's, of the values each repeated as often as it occurs."""
    places = levels * (column.size - 1)
    low, high = (
        column.rows[column.counts.cumsum().searchsorted(whole_place, "right")]
        for whole_place in (np.floor(places), np.ceil(places))
    )
    return low + (places % 1) * (high - low)
