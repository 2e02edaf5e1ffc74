"""Arithmetic that a user has written as text. It is never run as code: its tree is checked against
a list of operators and functions, and then followed in torch."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.expressions import Expression, outside_quotes

__all__ = ["Compiled", "compiled", "function_name", "is_arithmetic", "parsed"]

Compiled = Callable[[Mapping[Any, Tensor]], Tensor]

_OF_ONE = "abs exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh erf erfc lgamma sign"
_OF_ONE += " floor ceil square arcsin arccos arctan asin acos atan sigmoid logit"
_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in _OF_ONE.split()},
    **dict.fromkeys(["expit", "plogis"], (torch.sigmoid, 1)),
    **dict.fromkeys(["pnorm", "ndtr"], (torch.special.ndtr, 1)),
    **dict.fromkeys(["maximum", "pmax", "max"], (torch.maximum, 2)),
    **dict.fromkeys(["minimum", "pmin", "min"], (torch.minimum, 2)),
    **dict.fromkeys(["power", "pow"], (torch.pow, 2)),
    **dict.fromkeys(["where", "ifelse"], (lambda test, a, b: torch.where(test != 0, a, b), 3)),
    "arctan2": (torch.atan2, 2),
    "clip": (torch.clamp, 3),
    "I": (operator.pos, 1),
}
_ARITHMETIC: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TRUTHS: dict[type, Callable[..., Tensor]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.BitAnd: torch.logical_and,
    ast.BitOr: torch.logical_or,
    ast.Invert: torch.logical_not,
}
_MOST_NODES = 600


def parsed(text: str) -> Expression:
    if (powers := outside_quotes(text, "^", "**")) != text:
        raise InputError(f"In {text.strip()!r}, ^ is not a power. Write {powers.strip()!r}.")
    try:
        expression = Expression.parsed(text)
    except (SyntaxError, ValueError, RecursionError) as error:
        cause = getattr(error, "msg", error)
        raise InputError(
            f"Cannot read {text.strip()!r}: {cause}. Write every product with *, and put a name "
            "with spaces in backticks."
        ) from None
    if len(list(ast.walk(expression.tree))) > _MOST_NODES:
        raise InputError(f"{text.strip()[:40]!r}… is too long. Write it as a function.")
    return expression


def _name_of(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Attribute(ast.Name("np"), name):
            return name
    return None


def function_name(node: ast.AST) -> str | None:
    return _name_of(node.func) if isinstance(node, ast.Call) else None


def is_arithmetic(node: ast.AST) -> bool:
    """Whether the node itself is a number, or a known operation that gives no truth value."""
    match node:
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            return type(op) in _ARITHMETIC
        case ast.Call(function, _, keywords):
            return _name_of(function) in _FUNCTIONS and not keywords
    return _name_of(node) == "pi" or isinstance(node, ast.Constant)


def compiled(node: ast.AST, key_of: Callable[[ast.AST], Any]) -> Compiled:
    """A function of a dict of tensors. `key_of` gives a node's key there, or None to look in it."""

    def applied(function: Callable[..., Tensor], *operands: ast.AST) -> Compiled:
        parts = [compiled(operand, key_of) for operand in operands]
        return lambda values: function(*(part(values) for part in parts)).double()

    if (key := key_of(node)) is not None:
        return operator.itemgetter(key)
    match node:
        case ast.Constant(int() | float() as number):
            return _constant(number)
        case ast.Name("pi") | ast.Attribute(ast.Name("np"), "pi"):
            return _constant(math.pi)
        case ast.Compare(left, _, rights) if _hides_logic(left, *rights):
            raise InputError(
                f"In {ast.unparse(node)}, & and | act before a comparison does. Put each "
                "comparison in brackets, as in (x > low) & (x < high)."
            )
        case ast.Compare(left, [op], [right]) | ast.BinOp(left, op, right) if (
            type(op) in _ARITHMETIC | _TRUTHS
        ):
            return applied((_ARITHMETIC | _TRUTHS)[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC | _TRUTHS:
            return applied((_ARITHMETIC | _TRUTHS)[type(op)], operand)
        case ast.Call(function, arguments, keywords):
            if (name := _name_of(function)) not in _FUNCTIONS:
                raise unknown_name("function", ast.unparse(function), _FUNCTIONS)
            operation, count = _FUNCTIONS[name]
            if keywords or len(arguments) != count:
                raise InputError(
                    f"In {ast.unparse(node)}, {name} takes {count} unnamed argument(s)."
                )
            return applied(operation, *arguments)
    raise InputError(
        f"{ast.unparse(node)!r} is not plain arithmetic. For a choice, write where(x > cut, a, b), "
        "and join single comparisons with & or |."
    )


def _constant(number: float) -> Compiled:
    value = torch.tensor(float(number), dtype=torch.float64)
    return lambda _: value


def _hides_logic(*operands: ast.AST) -> bool:
    return any(
        isinstance(getattr(operand, "op", None), ast.BitAnd | ast.BitOr) for operand in operands
    )
