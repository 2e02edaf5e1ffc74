"""Evaluating a formula's expression as its writer meant it, where Python's own rules differ.

Arithmetic is in float64, so nothing wraps around. Truth values add up as 0 and 1. The operators
&, | and ~ are logical, and never act on the bits of a number. An aggregate of the rows, such as
`x.min()`, keeps the value that it had in the fitted rows.
"""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import Expression, as_written, function_of, outside_quotes
from sbi_rui.models.design.column_types import ColumnType
from sbi_rui.models.design.columns import is_categorical, is_words

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Constants", "check_comparisons", "evaluate", "unwrapped"]

_LOGICAL = (ast.BitAnd, ast.BitOr)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@dataclass
class Constants:
    """What an expression took from the fitted rows.

    Attributes:
        transforms: formulaic's state of those such as `center` and `bs`.
        aggregates: The value of each part such as `x.min()`, by its place in the tree. It is None
            if they are worked out anew for each table.
        are_known: Whether the fitted rows have been seen.
    """

    transforms: dict[str, Any] = field(default_factory=dict)
    aggregates: dict[int, Any] | None = field(default_factory=dict)
    are_known: bool = False

    def __bool__(self) -> bool:
        return bool(self.aggregates) or any(self.transforms.values())


def evaluate(
    expression: Expression,
    columns: Mapping[str, "pd.Series"],
    types: Mapping[str, ColumnType],
    constants: Constants,
    formula: str,
    extrapolates: bool = False,
) -> Any:
    """`columns` are canonical. The first call fills in the `constants`, and later ones use them.
    Unless it `extrapolates`, `bs` refuses a value beyond its outer knots."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

    def exclusive_or(left: Any, right: Any) -> Any:
        if _is_truth(left) and _is_truth(right):
            return left ^ right
        raise InputError(
            f"In {expression.text}, ^ is not a power, since that part of a formula is Python. "
            f"Write {outside_quotes(formula, '^', '**')!r}."
        )

    def truth(values: Any) -> Any:
        if not _is_truth(values) and not np.isin(values, (0, 1)).all():
            raise InputError(
                f"In {expression.text}, each side of &, | or ~ must be true or false, or 0 or 1. "
                "Put each comparison in brackets, as in I((age > 60) & (dose == 2))."
            )
        return values != 0

    def noted(place: int, value: Any) -> Any:
        if not constants.are_known and _is_aggregate(value, columns):
            assert constants.aggregates is not None
            constants.aggregates[place] = value
        return value

    def spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        options.setdefault("extrapolation", "extend" if extrapolates else "raise")
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **options)

    tree, variables = copy.deepcopy((expression.tree, expression.variables))
    rewriter = _Rewriter(tree, variables, columns, types)
    functions = {
        "_xor": exclusive_or,
        "_truth": truth,
        "_number": _number,
        "_noted": noted,
        "_aggregates": dict(constants.aggregates or {}),
        "offset": _offset,
        "exp10": partial(np.power, 10.0),  # formulaic's is x ** 10
        "bs": stateful_transform(spline),
        "C": _as_factor,
    }
    code = ast.unparse(rewriter.visit(tree))
    names = TRANSFORMS | functions | rewriter.values
    value = stateful_eval(code, names, None, constants.transforms, None)
    constants.are_known = True
    return value


class _Rewriter(ast.NodeTransformer):
    """Columns get names of their own, which can hide no function. Each part that may be an
    aggregate of the rows is looked up first, and else noted."""

    def __init__(
        self,
        tree: ast.expr,
        variables: dict[ast.AST, str],
        columns: Mapping[str, "pd.Series"],
        types: Mapping[str, ColumnType],
    ) -> None:
        self.values, self._columns, self._types = dict[str, Any](), columns, types
        self._names = {node: name for node, name in variables.items() if name in columns}
        self._exact, nodes = set[ast.AST](), list(ast.walk(tree))
        for node in nodes:  # labels keep every digit, and their whole-number names
            if function_of(node) == "C":
                self._exact.update(*map(ast.walk, node.args[:1]))  # type: ignore[attr-defined]
            elif isinstance(node, ast.Subscript):  # x[treated] picks rows, and not labels 0 and 1
                self._exact.add(node.slice)
            elif isinstance(node, ast.Compare):
                self._exact.update([node.left, *node.comparators])
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                self._exact.update([node.left, node.right])
        methods = {node.func for node in nodes if isinstance(node, ast.Call)}
        scoped = {part for node in nodes if isinstance(node, _SCOPES) for part in ast.walk(node)}
        self._may_aggregate = {
            node: place
            for place, node in enumerate(nodes)
            if isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
            and node not in methods | scoped
            and not self._names.keys().isdisjoint(ast.walk(node))
        }

    def visit(self, node: ast.AST) -> Any:
        if node in self._names:
            column = self._columns[self._names[node]]
            if column.dtype.kind in "biu" and node not in self._exact:
                column = column.astype(np.float64)
            self.values[name := f"_column_{len(self.values)}"] = column
            return ast.Name(name, ast.Load())
        if node not in self._may_aggregate:
            return super().visit(node)
        place, known = ast.Constant(self._may_aggregate[node]), ast.Name("_aggregates", ast.Load())
        return ast.IfExp(
            test=ast.Compare(place, [ast.In()], [known]),
            body=ast.Subscript(known, place, ast.Load()),
            orelse=_call("_noted", place, super().visit(node)),
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitXor):
            return _call("_xor", left, right)
        kind = "_truth" if isinstance(node.op, _LOGICAL) else "_number"
        return ast.BinOp(_call(kind, left), node.op, _call(kind, right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Invert):
            return _call("_xor", _call("_truth", self.visit(node.operand)), ast.Constant(True))
        return ast.UnaryOp(node.op, _call("_number", self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands = [node.left, *node.comparators]
        if any(
            isinstance(operand, ast.BinOp) and isinstance(operand.op, _LOGICAL)
            for operand in operands
        ):
            raise InputError(
                "In a formula, & and | act before a comparison does. Put each comparison in "
                "brackets, as in I((age > 60) & (dose == 2))."
            )
        constants = [part.operand if isinstance(part, ast.UnaryOp) else part for part in operands]
        for name in [self._names[part] for part in operands if part in self._names]:
            for part, constant in zip(operands, constants, strict=True):
                if isinstance(constant, ast.Constant) and isinstance(constant.value, float):
                    sign = -1 if isinstance(getattr(part, "op", None), ast.USub) else 1
                    stored = self._types[name].as_stored(np.array([sign * constant.value]))
                    constant.value = sign * stored.item()
        return self.generic_visit(node)


def _is_aggregate(value: Any, columns: Mapping[str, "pd.Series"]) -> bool:
    """Whether it is a value or a list of them, and not one for each row."""
    import pandas as pd

    value = unwrapped(value)
    is_list = isinstance(value, list | tuple)
    if is_list and not all(_is_aggregate(entry, columns) for entry in value):
        return False
    if is_list or (isinstance(value, np.ndarray | pd.Series | pd.Index) and value.ndim):
        return all(len(value) != len(column) for column in columns.values())
    return pd.api.types.is_scalar(value) or isinstance(value, np.ndarray)


def unwrapped(value: Any) -> Any:
    """formulaic's transforms return a proxy."""
    return getattr(value, "__wrapped__", value)


def _as_factor(labels: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, which cannot take NumPy's own type of words."""
    import pandas as pd
    from formulaic.transforms import C

    return C(pd.Series(labels) if np.ndim(labels) == 1 else labels, *arguments, **options)


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _is_truth(values: Any) -> bool:
    return isinstance(values, bool) or getattr(values, "dtype", None) == np.bool_


def _number(values: Any) -> Any:
    return values * 1 if _is_truth(values) else values


def _offset(values: Any) -> Any:
    return values


def check_comparisons(expression: Expression, columns: Mapping[str, "pd.Series"]) -> list[str]:
    """Words never equal a number, so that is refused. A level that no row has gets a warning."""
    cautions = []
    for name, constant in expression.comparisons():
        if (column := columns.get(name)) is None or column.dtype.kind in "mM":
            continue
        is_factor = is_categorical(column) or is_words(column)
        if is_factor:
            levels = (column.cat.categories if is_categorical(column) else column.unique()).tolist()
        else:
            levels = column.iloc[:1].tolist()
        if all(isinstance(level, str) != isinstance(constant, str) for level in levels):
            kind = "labels" if isinstance(levels[0], str) else "numbers"
            raise InputError(
                f"{expression.text} compares {name!r} with {constant!r}, but that column holds "
                f"{kind} ({', '.join(map(repr, levels[:6]))}), so they are never equal. Compare "
                f"it with one of its {kind}, as in {as_written(name)} == {levels[-1]!r}."
            )
        if is_factor and constant not in levels:
            cautions.append(
                f"{expression.text} compares {name!r} with {constant!r}, which no row has. Its "
                f"levels include {', '.join(map(repr, levels[:6]))}."
            )
    return cautions
