"""Evaluating a formula's expression as its writer meant it, where Python's own rules differ.

Arithmetic is in float64, so nothing wraps around. Truth values add up as 0 and 1. The operators
&, | and ~ are logical, and never act on the bits of a number.
"""

import ast
import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import Expression, as_written, function_of, outside_quotes
from sbi_rui.models.design.columns import is_categorical, is_words

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["check_comparisons", "evaluate"]

_LOGICAL = (ast.BitAnd, ast.BitOr)


def evaluate(
    expression: Expression, columns: Mapping[str, "pd.Series"], state: dict[str, Any], formula: str
) -> Any:
    """`columns` are canonical. `state` keeps the constants of transforms such as `center`."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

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

    rewriter = _Rewriter(*copy.deepcopy((expression.tree, expression.variables)), columns)
    code = ast.unparse(rewriter.visit(rewriter.tree))
    own = {"_xor": exclusive_or, "_truth": truth, "_number": _number, "offset": _offset}
    return stateful_eval(code, TRANSFORMS | own | rewriter.values, None, state, None)


class _Rewriter(ast.NodeTransformer):
    """Columns get names of their own, which can hide no function."""

    def __init__(
        self, tree: ast.expr, variables: dict[ast.AST, str], columns: Mapping[str, "pd.Series"]
    ) -> None:
        self.tree, self.values = tree, dict[str, Any]()
        self._names = {node: name for node, name in variables.items() if name in columns}
        self._columns, self._exact = columns, set[ast.AST]()
        for node in ast.walk(tree):  # labels keep every digit, and their whole-number names
            if function_of(node) == "C":
                self._exact.update(*map(ast.walk, node.args[:1]))  # type: ignore[attr-defined]
            elif isinstance(node, ast.Compare):
                self._exact.update([node.left, *node.comparators])
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                self._exact.update([node.left, node.right])

    def visit(self, node: ast.AST) -> Any:
        if node not in self._names:
            return super().visit(node)
        column = self._columns[self._names[node]]
        if column.dtype.kind in "biu" and node not in self._exact:
            column = column.astype(np.float64)
        self.values[name := f"_column_{len(self.values)}"] = column
        return ast.Name(name, ast.Load())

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
        if any(isinstance(own, ast.BinOp) and isinstance(own.op, _LOGICAL) for own in operands):
            raise InputError(
                "In a formula, & and | act before a comparison does. Put each comparison in "
                "brackets, as in I((age > 60) & (dose == 2))."
            )
        for column in [self._columns[self._names[own]] for own in operands if own in self._names]:
            for own in operands:
                constant = own.operand if isinstance(own, ast.UnaryOp) else own
                if isinstance(constant, ast.Constant) and isinstance(constant.value, float):
                    constant.value = _as_stored(constant.value, column)
        return self.generic_visit(node)


def _as_stored(constant: float, column: "pd.Series") -> float:
    """A column that was once float32, as Stata's are, holds 0.1 as 0.10000000149."""
    single = np.float32(constant)
    is_short = float(str(single)) == constant  # and so has no digits that float32 would lose
    if is_short and column.dtype.kind == "f" and (column.astype(np.float32) == column).all():
        return float(single)
    return constant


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
