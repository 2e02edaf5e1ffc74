"""A mixture of regressions: each row follows one of several, and nothing says which."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Model
from sbi_rui.models.components import Components
from sbi_rui.models.design.factors import Coding, frequencies_in
from sbi_rui.models.design.terms import Term, renamed
from sbi_rui.models.functionals import Functional, sorted_functional
from sbi_rui.models.regression import mixture_starts
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.families import FAMILIES, family_of
from sbi_rui.models.regression.mixed_law import MixedLaw
from sbi_rui.models.regression.predictors import Linear, Predictors, Scalar
from sbi_rui.models.sample import Sample

__all__ = ["RegressionMixture"]

_MOST_COMPONENTS = 20
_LEAST_SD = 1e-3  # of one line's, in a fit. A component that is narrower has collapsed on few rows.


class RegressionMixture(MixedLaw, Regression):
    """θ = (each component's `coef_k_…`, then any `sd_k` or `size_k`, then `weight_k`).

    The `sorted_` quantities, such as `sorted_coef_2_age`, number the components by their mean
    response at the covariates' means, from the lowest up.

    Args:
        formula: Such as "y ~ age + sex". It serves every component.
        components: How many.
        family: "normal", "poisson", "negative_binomial" or "binomial".
        sd: Bounds for each normal component's sd, or a number that fixes them.
        size: The same for a Negative Binomial's size.
        trials: For "binomial", as for a `LogisticRegression`.
    """

    centre: list[float]  # of the columns, in its first data

    def __init__(
        self,
        formula: str,
        components: int = 2,
        family: str = "normal",
        *,
        sd: Any = None,
        size: Any = None,
        trials: Any = None,
    ) -> None:
        if not isinstance(formula, str):
            raise InputError(f"formula must be text, such as 'y ~ x', not {formula!r}.")
        if (count := whole(components, "components")) > _MOST_COMPONENTS:
            raise InputError(f"components is {count}, above the limit of {_MOST_COMPONENTS}.")
        law = self.family = family_of(family, [*FAMILIES], formula, sd=sd, size=size, trials=trials)
        super().__init__(formula=formula)
        options = {name: law.settings.get(name) for name in ("sd", "size", "trials")}
        self.settings = {"formula": formula, "components": count, "family": family, **options}
        self.width = count
        self.work, self.link = law.work._replace(width=count), law.link
        self.discrete, self.least = law.discrete, law.least
        self.may_be_overdispersed = law.may_be_overdispersed

    def _coding_of(self, data: Any, is_whole: bool, weights: Array | None) -> Coding:
        return self.family._coding_of(data, is_whole, weights)  # noqa: SLF001

    def _bound(self, data: Any, counts: Any, is_whole: bool) -> "RegressionMixture":
        bound: Any = super()._bound(data, counts, is_whole)
        if bound is not self:
            covariates, weights = bound.read(data)[:, :-1], frequencies_in(data, counts)
            bound.centre = np.average(covariates, axis=0, weights=weights).tolist()
        return bound

    def formula_terms(self) -> list[Term]:
        terms = super().formula_terms()
        return [term for k in range(self.width) for term in renamed(terms, f"coef_{k + 1}_")]

    def with_columns(self, *arguments: Any) -> "RegressionMixture":
        bound: Any = super().with_columns(*arguments)
        bound.family = self.family.with_columns(*arguments)
        if self.width > 1:
            blocks = [np.arange(block.start, block.stop) for block in bound.predictors.blocks]
            columns = np.array([np.hstack(blocks[k :: self.width]) for k in range(self.width)])
            bound.components = Components(columns[:, -1], columns[:, :-1], "mean response")
        return bound

    def widened(self, columns: list[str], covariates: Array) -> Regression:
        mixture: Any = super().widened(columns, covariates)
        mixture.centre = covariates.mean(axis=0).tolist()
        return mixture

    def made_predictors(self) -> Predictors:
        component = self.family.with_columns(self.columns or [], self.implied)
        ranks = range(self.width)
        names = [parameter.name for parameter in component.coefficients.parameters]
        bounds = [parameter.given for parameter in component.coefficients.parameters]
        linear = [Linear([f"coef_{k + 1}_{name}" for name in names], bounds) for k in ranks]
        scalar_parameters = [scalar.parameters[0] for scalar in component.scalars()]
        scalars = [
            Scalar(f"{parameter.name}_{k + 1}", parameter.given)
            for parameter in scalar_parameters
            for k in ranks
        ]
        return Predictors(linear, scalars, self.width if self.width > 1 else 0)

    def state(self) -> dict[str, Any]:
        return super().state() | {"centre": self.centre}

    def restored(self, state: Mapping[str, Any]) -> "RegressionMixture":
        bound = self.with_columns(state["columns"], state["implied"])
        bound.centre = state["centre"]
        return bound

    def smaller_mixtures(self) -> list[Model]:
        mixtures: list[Model] = []
        for count in range(1, self.width):
            settings: dict[str, Any] = self.settings | {"components": count, "trials": None}
            mixture = RegressionMixture(**settings)
            mixture.family, mixture.centre = self.family, self.centre
            mixtures.append(mixture.with_columns(self.columns, self.implied, self.coding))
        return mixtures

    def check_responses(self, y: Array, rows: Array) -> None:
        self.family.check_responses(y, rows)

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        return self.family.cautions(sample, rows)

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        text = (
            f"A fit with fewer than {self.width} components cannot be rejected, so a component may "
            "be absent, and its coefficients are not determined. Try count_components."
        )
        is_lost = self.width > 1 and fits[:, -self.width :].min() * sample.size < 0.01
        return [text] if is_lost else []

    def guess(self, rows: Array, weights: Array) -> Array:
        return mixture_starts.alike(self.predictors, self.family.guess(rows, weights))

    def scalar_window(self, guess: float) -> tuple[float, float]:
        return self.family.scalar_window(guess)

    def scale_floors(self, sample: Sample) -> dict[str, float]:
        names = [name for name in self.predictors.names if name.startswith("sd_")]
        return {name: _LEAST_SD * self.family.guess_for(sample)[-1] for name in names}

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return mixture_starts.by_partitions(self.predictors, self.family, sample, rng)

    def cores(self, sample: Sample, rng: np.random.Generator) -> list[Sample]:
        """Its starts are fits to parts of the rows already."""
        return Model.cores(self, sample, rng) if self.link == "identity" else []

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        return mixture_starts.through_rows(self.family, sample, count, rng)

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        if self.components is None:
            return super().candidates(sample, near, count, rng)
        places = self.places(sample, count - count // 4, rng)
        moved = self.components.with_one_moved(near, places, sample.size, rng)
        split = self.components.with_one_split(near, count // 4, rng)
        return rng.permutation(np.vstack([moved, split]))

    def keys(self, theta: Tensor) -> Tensor:
        """(B, K): what the components are sorted by."""
        at = self.predictors.at(theta, theta.new_tensor([[*self.centre, 0]]))
        return torch.cat(at[: self.width], dim=1)

    def _keys_and(self, columns: Array, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self.keys(theta), theta[:, columns]

    def functionals(self) -> dict[str, Functional]:
        if self.components is None:
            return {}
        names = self.predictors.names
        weights, *roles = self.components.columns.T
        functionals = {}
        for k in range(self.width):
            for columns in (weights, *roles):
                limits = self.predictors.limits_of(columns[k])
                functional = sorted_functional(partial(self._keys_and, columns), k, limits)
                functionals[f"sorted_{names[columns[k]]}"] = functional
        return functionals
