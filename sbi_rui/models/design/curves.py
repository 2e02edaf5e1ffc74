"""A nonlinear formula, such as "y ~ top * x / (half + x)".

Its columns, and any part without a parameter that is not plain arithmetic, such as `site == 'a'`,
become the terms of a linear formula. That reads the data, by its own rules. The rest is `algebra`.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.expressions import as_written, outside_quotes
from sbi_rui.models.design.algebra import Compiled, compiled, is_arithmetic, parsed
from sbi_rui.models.design.columns import as_table, canonical, is_categorical, is_words
from sbi_rui.models.design.formula import Formula

__all__ = ["Curve"]


@dataclass(frozen=True)
class Curve:
    """`terms` has the linear formula's term for each of the `columns`. No column may have one of
    the `reserved` names."""

    text: str
    response: str
    parameters: list[str]
    terms: dict[str, str]
    reserved: list[str]
    function: Compiled

    @classmethod
    def of(cls, text: Any, start: Any, coef: Any) -> "Curve":
        """The parameters are those that have a start, or that `coef` names."""
        sides = outside_quotes(text, "~", "\0").split("\0") if isinstance(text, str) else []
        if len(sides) < 2 or not sides[0].strip():
            raise InputError(
                "A formula has the response, a ~ and the curve, as in 'y ~ a * exp(-b * x)': "
                f"{text!r}."
            )
        if not start:
            raise InputError("Give each parameter a start, as in start={'a': 1, 'b': 0.5}.")
        expression, terms = parsed("~".join(sides[1:])), dict[str, str]()
        parameters = list(dict.fromkeys([*start, *(coef if isinstance(coef, Mapping) else ())]))
        for name in [name for name in parameters if name not in expression.names]:
            advice = " The errors' sd needs no start." if name == "sd" else ""
            raise InputError(f"{unknown_name('name in the curve', name, expression.names)}{advice}")

        def key_of(node: ast.AST) -> Any:
            name = expression.variables.get(node)
            names = {
                expression.variables[part]
                for part in ast.walk(node)
                if part in expression.variables
            }
            if names & set(parameters) or not names or is_arithmetic(node):
                return name if name in parameters else None
            column = name or ast.unparse(node)
            terms[column] = as_written(name) if name else f"I(1.0 * ({column}))"
            return list(terms).index(column)

        function = compiled(expression.tree, key_of)
        uses_pi = "pi" in expression.names and "pi" not in terms
        reserved = [*parameters, "pi"] if uses_pi else parameters
        return cls(text, sides[0].strip(), parameters, terms, reserved, function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Curve.of, (self.text, self.parameters, None)

    @property
    def columns(self) -> list[str]:
        return list(self.terms)

    @property
    def for_a_reader(self) -> str:
        """A linear formula that names every column that matters, should a file have it."""
        return self._linear + "".join(f" + I({as_written(name)})" for name in self.reserved)

    @property
    def _linear(self) -> str:
        return " + ".join([f"{self.response} ~ 1", *self.terms.values()])

    def coding_of(self, data: Any, weights: Array | None) -> Formula:
        table = as_table(data)
        for name in [] if table is None else self.reserved:
            if name in table.columns:  # type: ignore[union-attr]
                kind = "parameter" if name in self.parameters else "constant"
                raise InputError(f"{name!r} is both a {kind} and a column. Rename one of them.")
        for name in [
            name
            for name, term in self.terms.items()
            if term == as_written(name) and table is not None
        ]:
            assert table is not None
            if name not in table.columns:
                raise InputError(
                    f"{unknown_name('column in the formula', name, map(str, table.columns))} If it "
                    "is a parameter, give it a start."
                )
            if is_categorical(column := canonical(name, table[name])) or is_words(column):
                raise InputError(
                    f"Column {name!r} holds labels, and a curve takes numbers. Compare it with a "
                    f"level, as in shift * ({as_written(name)} == {column.tolist()[0]!r})."
                )
        coding = Formula.of(self._linear, data, True, weights, shown=self.text)
        if len(coding.columns) != len(self.terms):
            raise InputError(
                f"Each part of the curve {self.text!r} must be one number for each row."
            )
        return coding

    def values(self, parameters: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return self.function({**parameters, **dict(enumerate(x.T[:-1]))})
