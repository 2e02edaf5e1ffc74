"""A regression's mean response at given rows, and its average change with each covariate.

The covariates count as fixed: an effect is an average over the sample's own rows.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, RowError, unknown_name
from sbi_rui.models.conditional import ConditionalModel, Mean
from sbi_rui.models.design.column_types import level_codes
from sbi_rui.models.design.columns import canonical, levels_of, with_column
from sbi_rui.models.design.factors import refuse_undefined
from sbi_rui.models.quantities.averages import average, average_change, means_at
from sbi_rui.models.quantities.record import Named
from sbi_rui.models.quantities.slopes import NoSlope, slopes_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Responses"]

_ROUNDING = 1e-13  # a change that is so small a share of a value is none


class Responses:
    """Of a model that was fitted to a `table` of canonical covariates.

    Args:
        mean: What a prediction is of.
        weights: The number of cases for which each of the table's rows stands.
        near: The fit, and some θ within a few standard errors of it, (B, P).
        far: Some θ from all over the model.
    """

    def __init__(
        self,
        model: ConditionalModel,
        mean: Mean,
        table: "pd.DataFrame",
        weights: Array,
        near: Array,
        far: Array,
    ) -> None:
        self._model, self._mean, self._near, self._far = model, mean, near, far
        self._table = table[weights > 0].reset_index(drop=True)
        self._weights = weights[weights > 0] / weights.sum()
        self.inputs = model.inputs(table)

    def levels(self, name: str) -> "pd.Series":
        return levels_of(self._table[name])

    def coded(self, new: "pd.DataFrame") -> Array:
        """New rows, as the model takes them."""
        for name in [name for name in self.inputs if name not in new.columns][:1]:
            raise InputError(f"The new rows lack the column {name!r}, which the model reads.")
        if not len(new):
            raise InputError("There are no new rows to predict at.")
        for name in [name for name, role in self.inputs.items() if role == "factor"]:
            levels = self.levels(name)
            codes = level_codes(name, canonical(name, new[name]), levels.tolist())
            new = with_column(new, name, levels.iloc[codes])
        rows = self._model.covariates(new)
        refuse_undefined(rows[:, :-1], self._model.columns or ())
        return rows

    def predictions(self, new: "pd.DataFrame") -> list[Named]:
        rows = self.coded(new)
        for row in np.flatnonzero(~np.isfinite(means_at(self._mean, self._near[:1], rows)[0]))[:1]:
            raise RowError(int(row), "has no finite prediction, since the fit is undefined there.")
        pairs = zip(new.index, rows, strict=True)
        return [average(f"row {label}", self._mean, row[None], np.ones(1)) for label, row in pairs]

    def effects(self, columns: Sequence[str] | None) -> list[Named]:
        usual = [name for name, role in self.inputs.items() if role != "offset"]
        for name in [name for name in columns or () if name not in self.inputs]:
            raise unknown_name("covariate", name, self.inputs)
        if not (asked := usual if columns is None else list(dict.fromkeys(columns))):
            raise InputError("There is no covariate to give an effect of.")
        return [effect for name in asked for effect in self._effects_of(name)]

    def _effects_of(self, name: str) -> list[Named]:
        column = self._table[name]
        if self.inputs[name] == "factor":
            levels = self.levels(name)
            return self._contrasts(name, levels, [f"{name}[T.{k}]" for k in levels.tolist()[1:]])
        if column.dtype.kind not in "iuf":
            kind = "times" if column.dtype.kind in "mM" else "text"
            raise InputError(f"Column {name!r} holds {kind}, so it has no slope. Use numbers.")
        if column.isin([0, 1]).all() and column.nunique() == 2:
            return self._contrasts(name, self.levels(name), [name])
        try:
            return [self._slope(name)]
        except NoSlope as failure:
            value = self._distinct[0][name].iloc[failure.row]
            raise InputError(
                f"At {name} = {value:.6g} the mean jumps or its slope is infinite, as that of a "
                f"square root is at 0. So {name!r} has no average slope. {_remedy(name)}"
            ) from None

    def _merged(self, names: list[str]) -> tuple["pd.DataFrame", Array]:
        """One row for each combination of these columns' values, and its weight."""
        if not names:
            return self._table.iloc[:1], np.ones(1)
        kind = self._table.groupby(names, observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(kind, return_index=True)[1]
        return self._table.iloc[first].reset_index(drop=True), np.bincount(kind, self._weights)

    @cached_property
    def _distinct(self) -> tuple["pd.DataFrame", Array]:
        return self._merged(list(self.inputs))

    def _change(self, name: str, after: Array, before: Array, weights: Array) -> Named:
        probes = np.vstack([self._near, self._far])
        return average_change(name, self._mean, after, before, weights, probes)

    def _contrasts(self, name: str, levels: "pd.Series", labels: list[str]) -> list[Named]:
        table, weights = self._merged([other for other in self.inputs if other != name])

        def at_level(place: int) -> Array:
            column = levels.iloc[np.full(len(table), place)]
            rows = self._model.covariates(with_column(table, name, column))
            if not np.isfinite(means_at(self._mean, self._near[:1], rows)).all():
                raise InputError(
                    f"With {name} = {levels.tolist()[place]!r}, the fit is undefined for some of "
                    f"the rows. So {name!r} has no average contrast. {_remedy(name)}"
                )
            return rows

        first = at_level(0)
        return [self._change(k, at_level(j), first, weights) for j, k in enumerate(labels, 1)]

    def _slope(self, name: str) -> Named:
        """By the chain rule: how each coded row moves with the covariate, and how the mean moves
        along that line."""
        table, weights = self._distinct
        x, rows = table[name].to_numpy(float), self._model.covariates(table)

        def coded(which: Any, values: Array) -> Array:
            return self._model.covariates(with_column(table.iloc[which], name, values))

        ends = [coded(slice(None), np.full(len(x), end)) for end in _ends_of(x)]
        rounding = _ROUNDING * abs(rows).max(axis=0)
        ends = [np.where(abs(end - rows) <= rounding, rows, end) for end in ends]
        moves = np.any([(end != rows).any(axis=0) for end in ends], axis=0)
        tangents = np.zeros(rows.shape)
        if moves.any():
            tangents[:, moves] = slopes_of(
                lambda which, by: coded(which, x[which] + by)[:, moves], rows[:, moves], x
            ).values
        if self._mean.linear is not None and self._mean.link == "identity":
            after, before = tangents, np.zeros(rows.shape)
        else:
            after, before, weights = self._along(rows, tangents, x, weights)
        slope = self._change(name, after, before, weights)
        if slope.is_constant and self._differs(ends, [rows] * 2) > self._differs([after], [before]):
            raise InputError(
                f"The mean changes with {name!r} only in steps: it jumps, and is flat in between. "
                f"So it has no slope. {_remedy(name)}"
            )
        return slope

    def _differs(self, these: list[Array], those: list[Array]) -> bool:
        """Whether the mean near the fit differs between any pair of rows."""
        first, second = (means_at(self._mean, self._near, np.vstack(k)) for k in (these, those))
        return bool((abs(first - second) > _ROUNDING * abs(second)).any())

    def _along(
        self, rows: Array, tangents: Array, x: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """Pairs of rows and their weights, whose changes in the mean add up to its average slope
        along the tangents. A difference is central, or else takes two steps to one side."""
        at = means_at(self._mean, self._near, rows)
        theta = self._near[is_defined := np.isfinite(at).all(axis=1)]

        def moved(which: Any, by: Array) -> Array:
            return rows[which] + by[:, None] * tangents[which]

        left, right = slopes_of(
            lambda which, by: means_at(self._mean, theta, moved(which, by)).T, at[is_defined].T, x
        ).steps
        both, one = np.flatnonzero(left * right > 0), np.flatnonzero(left * right == 0)
        half, step = np.minimum(left, right)[both], (right - left)[one]
        return (
            np.vstack([moved(both, half), moved(one, step), moved(one, 2 * step)]),
            np.vstack([moved(both, -half), rows[one], rows[one]]),
            np.r_[weights[both] / (2 * half), 2 * weights[one] / step, -weights[one] / (2 * step)],
        )


def _ends_of(x: Array) -> tuple[float, float]:
    """Its least and greatest values, or two others if it has only one."""
    return (x.min(), x.max()) if np.ptp(x) else (x[0] - 1, x[0] + 1)


def _remedy(name: str) -> str:
    return f"Compare predictions at chosen values of {name!r}, or leave it out of columns."
