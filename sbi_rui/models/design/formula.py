"""A formula such as "y ~ dose * C(site) + offset(np.log(years))", applied to a table.

Each factor of a term is evaluated and checked here. formulaic then codes them, and multiplies.
"""

import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.expressions import Expression, as_written, function_of
from sbi_rui.core.formulas import FormulaTerms, Syntax
from sbi_rui.models.design.arithmetic import check_comparisons, unwrapped
from sbi_rui.models.design.column_types import ColumnType
from sbi_rui.models.design.columns import (
    as_table,
    canonical,
    is_categorical,
    is_words,
    refuse_labels,
    without_empty_levels,
)
from sbi_rui.models.design.factors import ResponseError, refuse_undefined, rows_of
from sbi_rui.models.design.terms import Term, Variable
from sbi_rui.models.design.transforms import Columns, Transform, explained, is_factor

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["INTERCEPT", "Formula", "WordsAsResponse"]

INTERCEPT = "Intercept"


class WordsAsResponse(InputError):
    """The response is a factor. The `comparison` with one of its levels would be a number."""

    def __init__(self, response: str, comparison: str) -> None:
        super().__init__(response, comparison)
        self.response, self.comparison = response, comparison

    def __str__(self) -> str:
        return (
            f"The response {self.response!r} is a factor. Say which level counts as 1, as in "
            f'"I({self.comparison}) ~ …".'
        )


@dataclass
class Formula:
    """A formula with the types, levels and constants that it took from its first data.

    An offset is one of the `columns`, with its coefficient `pinned` at 1.
    """

    text: str
    response: Expression
    factors: dict[str, Expression]
    spec: Any = None
    columns: list[str] = field(default_factory=list)
    pinned: dict[str, float] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    types: dict[str, ColumnType] = field(default_factory=dict)  # of the covariates
    transforms: dict[str, Transform] = field(default_factory=dict)  # of the response too

    @classmethod
    def of(
        cls, text: str, data: Any, is_whole: bool, weights: Array | None = None, shown: str = ""
    ) -> "Formula":
        """Unless the data are the whole of them, a level without rows may yet have some. Each row
        stands for as many as its weight. Errors quote the formula that is `shown`, if this one was
        made from another."""
        if (table := as_table(data)) is None:
            raise InputError(
                "With a formula, the data are one DataFrame that holds the response too, and not "
                f"a {type(data).__name__}."
            )
        syntax = Syntax.of(text)
        terms = syntax.terms(name for name in table.columns if isinstance(name, str))
        every = [
            f for term in terms.right for f in term.factors if f.eval_method.value != "literal"
        ]
        factors = {
            f.expr: syntax.expressions.get(f.expr) or Expression.of_column(f.expr) for f in every
        }
        response = _only_response(syntax, terms)
        formula = cls(shown or text, response, factors, cautions=list(terms.cautions))
        formula._refuse_misplaced(terms)
        formula._learn(terms, table, is_whole, weights)
        return formula

    def serves(self, data: Any) -> bool:
        return as_table(data) is not None

    def rows(self, data: Any) -> Array:
        table: Any = as_table(data)
        read = {name: canonical(name, table[name]) for name in self._names([self.response], table)}
        y = self._as_response(self.transforms[self.response.text](read, len(table)))
        x = self._design(table, extrapolates=True)
        refuse_undefined(x, self.columns)
        return rows_of(x, y, len(self.columns))

    def design(self, table: "pd.DataFrame") -> Array:
        for text in [text for text in self.factors if not self.transforms[text].is_row_wise][:1]:
            raise InputError(
                f"In {text}, a row's value depends on the other rows, as a rank or a running sum "
                "does. So it has no value at new rows. Make it a column of the data."
            )
        return self._design(table, extrapolates=False)

    def inputs(self, table: "pd.DataFrame") -> dict[str, str]:
        roles = {}
        for name, kind in self.types.items():
            uses = {text: factor for text, factor in self.factors.items() if name in factor.names}
            if uses.keys() <= set(self._offsets):
                roles[name] = "offset"
            else:
                is_label = kind.has_levels or any(name in factor.labels for factor in uses.values())
                roles[name] = "factor" if is_label else "number"
        return roles

    @property
    def terms(self) -> list[Term]:
        variables = {text: self._variable(text) for text in self.factors}
        return [
            Term(
                tuple(variables[f.expr] for f in coded.term.factors if f.expr in variables),
                tuple(coded.columns),
                contrasted=frozenset(
                    side.factor.expr
                    for product in coded.scoped_terms
                    for side in product.factors
                    if side.reduced
                ),
            )
            for coded in self.spec.structure
        ]

    @property
    def response_variable(self) -> Variable:
        return self._variable(self.response.text)

    def _variable(self, text: str) -> Variable:
        transform = self.transforms[text]
        coded = self.spec.encoder_state.get(text, (None, {}))[1].get("contrasts")
        columns, label = frozenset(transform.types), None
        if coded is not None and len(columns) == 1:
            label = transform.expression.column or next(iter(transform.expression.labels), None)
        baseline = None if coded is None else _baseline(coded.contrasts, coded.levels)
        rests_on_rows = transform.constants or not transform.is_row_wise
        return Variable(text, columns, label, baseline, transform if rests_on_rows else None)

    def _design(self, table: "pd.DataFrame", extrapolates: bool) -> Array:
        self._names(self.factors.values(), table)
        columns = {name: kind.converted(table[name]) for name, kind in self.types.items()}
        values = {
            text: self.transforms[text](columns, len(table), extrapolates) for text in self.factors
        }
        return as_array(self._coded(self.spec, values, len(table))[self.columns], "The covariates")

    def _refuse_misplaced(self, terms: FormulaTerms) -> None:
        for expression in (self.response, *self.factors.values()):
            if any(
                expression is self.response or call is not expression.tree
                for call in expression.calls("offset")
            ):
                raise InputError(
                    f"In {expression.text}, offset(…) must be a whole term after the ~, as in "
                    "'y ~ x + offset(np.log(years))'."
                )
        for term in terms.right:
            if len(term.factors) > 1 and {f.expr for f in term.factors} & set(self._offsets):
                raise InputError(f"An offset cannot be part of an interaction, as in {term}.")
        for expression in self.factors.values():
            if expression.text == self.response.text or [expression.column] == self.response.names:
                raise InputError(
                    f"{expression.text} is on both sides of the ~. Leave it out on the right."
                )
        if INTERCEPT in self.factors:
            raise InputError(f"Two parameters would be named {INTERCEPT!r}. Rename the column.")

    @property
    def _offsets(self) -> list[str]:
        return [
            text for text, factor in self.factors.items() if function_of(factor.tree) == "offset"
        ]

    def _learn(
        self, terms: FormulaTerms, table: "pd.DataFrame", is_whole: bool, weights: Array | None
    ) -> None:
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor
        from formulaic.parser.types import Term as Product

        expressions, size = [self.response, *self.factors.values()], len(table)
        columns = {name: canonical(name, table[name]) for name in self._names(expressions, table)}
        self._as_response(self._learned(self.response, columns, size, weights))
        for expression in expressions:
            self.cautions += check_comparisons(expression, columns)
        for name in self._names(self.factors.values(), table):
            cases = size if weights is None else int(weights.sum())
            columns[name] = self._checked_levels(name, columns[name], is_whole, cases)
            self.types[name] = ColumnType.of(name, columns[name])
        values = {
            text: self._learned(factor, columns, size, weights)
            for text, factor in self.factors.items()
        }
        looked_up = [
            Product(
                Factor(f.expr, eval_method="lookup") if f.expr in self.factors else f
                for f in term.factors
            )
            for term in terms.right
        ]
        matrix = self._coded(ModelSpec(formula=looked_up), values, size)
        self.spec, names = matrix.model_spec, list(matrix)
        self._refuse_lost_levels()
        self.columns = [name for name in names if name != INTERCEPT]
        self.pinned = dict.fromkeys(self._offsets, 1.0)
        self.pinned |= {} if INTERCEPT in names else {INTERCEPT: 0.0}
        self.cautions += [
            f"The term {coded.term} adds no coefficient, as when a factor has only one level. "
            "Leave it out."
            for coded in self.spec.structure
            if not coded.columns
        ]
        self.cautions += [
            f"In a formula {a} / {b} is {a} + {a}:{b}, and not a ratio. For that, write "
            f"I({a} / {b})."
            for a, b in terms.nested
            if a in names and b in values and not is_factor(values[b])
        ]

    def _learned(
        self, expression: Expression, columns: Columns, size: int, weights: Array | None
    ) -> Any:
        types = {
            name: self.types.get(name) or ColumnType.of(name, columns[name])
            for name in expression.names
            if name in columns
        }
        self.transforms[expression.text] = transform = Transform(expression, types, self.text)
        return transform.learn(columns, size, weights)

    def _checked_levels(
        self, name: str, column: "pd.Series", is_whole: bool, cases: int
    ) -> "pd.Series":
        coded = [f for f in self.factors.values() if name in (f.column, *f.labels)]
        if coded and is_words(column):
            refuse_labels(name, column.nunique(), cases)
        if not (coded and is_whole and is_categorical(column)):
            return column
        calls = [call for factor in coded for call in factor.calls("C")]
        has_contrasts = any(len(call.args) + len(call.keywords) > 1 for call in calls)
        return without_empty_levels(name, column, self.cautions, has_contrasts)

    def _refuse_lost_levels(self) -> None:
        """formulaic takes such a level for a private field, and gives it no column."""
        for text, (_, state) in self.spec.encoder_state.items():
            for level in state.get("categories", ()):
                if isinstance(level, str) and level.startswith("__"):
                    raise InputError(
                        f"{text} has the level {level!r}, and a formula cannot code one that "
                        "begins with two underscores. Rename that level."
                    )

    @staticmethod
    def _names(expressions: Iterable[Expression], table: "pd.DataFrame") -> list[str]:
        """The columns that they read."""
        from formulaic.transforms import TRANSFORMS

        names = []
        for expression in expressions:
            for name in expression.names:
                if name in table.columns:
                    names.append(name)
                elif expression.column or not (name in TRANSFORMS or hasattr(builtins, name)):
                    raise InputError(
                        f"{unknown_name('column in the formula', name, map(str, table.columns))} "
                        "Put a name with spaces or dots in backticks. Functions come from np."
                    )
        return list(dict.fromkeys(names))

    def _as_response(self, value: Any) -> Array:
        import pandas as pd

        response = self.response
        if np.ndim(value) != 1:
            raise ResponseError(f"A formula needs one response, and {response.text} has several.")
        _refuse_missing(response.text, value)
        y = canonical(response.text, pd.Series(unwrapped(value)))
        try:
            y = as_array(y.astype(object) if is_categorical(y) else y, "y")
        except InputError:
            level = (y.cat.categories if is_categorical(y) else np.unique(y)).tolist()[-1]
            is_column = response.column or response.labels
            name = as_written(response.names[0]) if is_column else response.text
            raise WordsAsResponse(response.text, f"{name} == {level!r}") from None
        refuse_undefined(y[:, None], [response.text])
        return y

    def _coded(self, spec: Any, values: Mapping[str, Any], size: int) -> Any:
        import pandas as pd

        offsets = {text: as_array(values[text], f"The offset {text}") for text in self._offsets}
        for text in [text for text in values if is_factor(values[text]) and text not in offsets]:
            _refuse_missing(text, values[text])  # which would be coded as the baseline
        with explained(self.text):
            rows = pd.DataFrame(index=range(size))
            return spec.get_model_matrix(rows, context={**values, **offsets}, na_action="ignore")


def _only_response(syntax: Syntax, terms: FormulaTerms) -> Expression:
    if len(syntax.response) != 1 or len(terms.left) != 1 or hasattr(syntax.tree.args[0], "args"):
        raise ResponseError(
            "A formula needs one response before the ~. Put any arithmetic in I(…)."
        )
    if (response := syntax.response[0]).calls("cbind"):
        raise ResponseError(f"A formula needs one response, and {response.text} has several.")
    return response


def _baseline(contrasts: Any, levels: list[Any]) -> str | None:
    """Contrasts other than those with one level rest on all the levels."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    if not levels:
        return None
    if isinstance(contrasts, TreatmentContrasts):
        return f"the level {contrasts.get_drop_field(levels, reduced_rank=False)}"
    return f"the levels {', '.join(map(str, levels))}"


def _refuse_missing(text: str, value: Any) -> None:
    import pandas as pd

    is_missing = np.asarray(pd.isna(unwrapped(value)))
    if is_missing.any():
        refuse_undefined(
            np.where(is_missing, np.nan, 0).reshape(len(is_missing), -1)[:, :1], [text]
        )
