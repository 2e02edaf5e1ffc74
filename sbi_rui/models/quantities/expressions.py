"""Quantities that are written as arithmetic in other quantities' names, such as "exp(a - b)".

The text is never run as code. Its form is read too, since that spares work and keeps results exact:
a function of one part takes its range over that part's interval, and a divisor is watched for 0.
"""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.growth import runs_away
from sbi_rui.models.design.algebra import Compiled, compiled, function_name, parsed
from sbi_rui.models.functionals import LinearInMixing
from sbi_rui.models.quantities.links import Link, TurningLink
from sbi_rui.models.quantities.record import Named
from sbi_rui.spaces import Space

__all__ = ["expression"]

_MONOTONE = {"exp", "expm1", "expit", "plogis", "sigmoid", "pnorm", "ndtr", "tanh", "sinh", "I"}
_MONOTONE |= {"arctan", "atan", "erf", "erfc"}
_IF_POSITIVE = {"log", "log2", "log10", "log1p", "sqrt", "square", "abs", "logit"}
_SMOOTH = (_MONOTONE | _IF_POSITIVE | {"sin", "cos", "cosh"}) - {"abs"}
_DRAWS, _CROSSINGS = 256, 8  # θ among which a divisor changes sign; the zeros that are looked at
_CLOSING = np.array([1e-2, 1e-4, 1e-6])  # shares of the way between two of those, from the zero
_BESIDE = 1e-9  # how far from a 0/0 its value is taken


def expression(
    text: str, known: Iterable[str], lookup: Callable[[str], Named], space: Space
) -> Named:
    """`lookup` gives the quantity of a name, of which the `known` ones need no backticks."""
    formula = parsed(_with_backticks(text, known))
    parts = {name: lookup(name) for name in formula.names if name != "pi"}
    if not parts:
        raise InputError(f"The quantity {text!r} names no parameter.")
    variables = {node: parts[name] for node, name in formula.variables.items() if name in parts}
    return replace(_Reader(variables, space).named(formula.tree), name=text, asked=text)


def _with_backticks(text: str, known: Iterable[str]) -> str:
    odd = sorted((name for name in known if name in text and re.search(r"\W", name)), key=len)
    pattern = "|".join(["`[^`]*`", *(rf"(?<!\w){re.escape(name)}(?!\w)" for name in odd[::-1])])
    return re.sub(pattern, lambda match: match[0] if match[0][0] == "`" else f"`{match[0]}`", text)


class _Reader:
    def __init__(self, variables: dict[ast.AST, Named], space: Space) -> None:
        self._variables, self._space = variables, space

    def _parts(self, node: ast.AST) -> list[Named]:
        return [self._variables[part] for part in ast.walk(node) if part in self._variables]

    def _varying(self, node: ast.AST) -> list[ast.AST]:
        return [child for child in ast.iter_child_nodes(node) if self._parts(child)]

    def named(self, node: ast.AST) -> Named:
        if node in self._variables:
            return self._variables[node]
        parts = {part.name: part for part in self._parts(node)}
        function = compiled(node, lambda each: getattr(self._variables.get(each), "name", None))

        def values(theta: Array) -> Array:
            return _evaluated(function, {name: part.values(theta) for name, part in parts.items()})

        whole = Named(text := ast.unparse(node), text, values, has_labels=True)
        whole = replace(
            whole,
            is_of_the_law=all(part.is_of_the_law for part in parts.values()),
            is_of_the_mixing=all(part.is_of_the_mixing for part in parts.values()),
        )
        if steps := [part.steps for part in parts.values() if part.steps]:
            means = tuple({mean for each in steps for mean in each.at})
            whole = replace(whole, steps=replace(steps[0], at=means))
        whole = replace(whole, in_mixing=self._in_mixing(node))
        varying, inner, of_inner = self._varying(node), None, function
        if len(varying) == 1:
            inner = self.named(varying[0])
            of_inner = compiled(node, {varying[0]: inner.name}.get)
        elif len(parts) == 1:
            [inner] = parts.values()
        if inner is not None and not inner.whole:
            link = Link(partial(_applied, of_inner, inner.name))
            if len(varying) == 1 and _is_monotone(node, varying[0], link, inner.limits):
                return whole.through(link, inner)
            if not self._is_affine(node, _is_a_parameter):
                return whole.through(TurningLink(link.function), inner)
        if self._is_affine(node, _is_a_parameter):
            width = len(self._space.names)
            at = values(np.vstack([np.zeros(width), np.eye(width)]))
            if (at == at[0]).all():
                return Named.constant(text, float(at[0]))
            return replace(whole, linear=at[1:] - at[0], is_smooth=True)
        nodes = [
            each for each in ast.walk(node) if self._parts(each) and each not in self._variables
        ]
        divisors = [
            self.named(part) for each in nodes for part in _divisors(each) if self._parts(part)
        ]
        return replace(
            whole,
            divisors=tuple(divisor for divisor in divisors if self._has_a_pole(whole, divisor)),
            is_smooth=all(map(_is_smooth, nodes))
            and all(part.column is not None for part in parts.values()),
            swaps=next((part.sorting for part in parts.values() if part.sorting), None),
            may_turn=True,
        )

    def _has_a_pole(self, whole: Named, divisor: Named) -> bool:
        """It has none if it is seen to stay bounded where the divisor passes through 0, as a
        return level does where the shape is 0."""
        if not divisor.limits[0] < 0 < divisor.limits[1]:
            return False
        signs = np.sign(divisor.values(theta := self._space.sample(_DRAWS)))
        if not (count := min((signs < 0).sum(), (signs > 0).sum(), _CROSSINGS)):
            return True
        below, above = theta[signs < 0][:count], theta[signs > 0][:count]
        way = above - below
        for _ in range(45):
            is_below = (divisor.values(middle := (below + above) / 2) < 0)[:, None]
            below, above = np.where(is_below, middle, below), np.where(is_below, above, middle)
        beside = below + np.multiply.outer(np.outer(_CLOSING, [-1, 1]), way)
        sizes = abs(whole.values(beside.reshape(-1, way.shape[1]))).reshape(3, -1)
        return bool(runs_away(sizes).any() or not np.isfinite(sizes).all(axis=0).any())

    def _in_mixing(self, node: ast.AST) -> LinearInMixing | None:
        """A sum of averages over the components is one, and so is held as they are. So is its ratio
        to one that is positive."""
        if (of_one := self._of_one(node)) is not None:
            return LinearInMixing.averaging(of_one)
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)):
            return None
        top, bottom = self._of_one(node.left), self._of_one(node.right)
        if top is None or bottom is None or not self._is_positive(node.right):
            return None
        return LinearInMixing(
            lambda parameters, value: top(parameters) - value * bottom(parameters)
        )

    def _of_one(self, node: ast.AST) -> Callable[[list[Tensor]], Tensor] | None:
        if not (self._parts(node) and self._is_affine(node, _is_an_average)):
            return None
        function = compiled(node, lambda each: getattr(self._variables.get(each), "name", None))
        parts = {part.name: _of_one(part) for part in self._parts(node)}
        return lambda parameters: function({name: of(parameters) for name, of in parts.items()})

    def _is_positive(self, node: ast.AST) -> bool:
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add)
            and len(self._varying(node)) == 2
        ):
            return self._is_positive(node.left) and self._is_positive(node.right)
        return self.named(node).limits[0] >= 0

    def _is_affine(self, node: ast.AST, is_a_term: Callable[[Named], bool]) -> bool:
        if node in self._variables:
            return is_a_term(self._variables[node])
        varying = self._varying(node)
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return all(self._is_affine(term, is_a_term) for term in varying)
            case ast.BinOp(left, ast.Mult() | ast.Div() as op) if len(varying) == 1:
                is_scaled = isinstance(op, ast.Mult) or left in varying
                return is_scaled and self._is_affine(varying[0], is_a_term)
        return False


def _is_a_parameter(quantity: Named) -> bool:
    return quantity.column is not None


def _of_one(quantity: Named) -> Any:
    return quantity.in_mixing and quantity.in_mixing.of_one


def _is_an_average(quantity: Named) -> bool:
    return _of_one(quantity) is not None


def _is_monotone(node: ast.AST, inner: ast.AST, link: Link, limits: tuple[float, float]) -> bool:
    """Whether the node is known to be so in its one varying operand, within these limits."""
    is_positive = limits[0] >= 0
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()) | ast.UnaryOp(
            ast.USub() | ast.UAdd()
        ):
            is_monotone = True
        case ast.BinOp(left, ast.Div() | ast.Pow() as op):
            is_monotone = is_positive or (left is inner) == isinstance(op, ast.Div)
        case _:
            is_monotone = function_name(node) in _MONOTONE | (
                _IF_POSITIVE if is_positive else set()
            )
    low, high = link.image(limits)
    return is_monotone and low < high


def _applied(function: Compiled, name: str, values: Array) -> Array:
    return _evaluated(function, {name: values})


def _evaluated(function: Compiled, parts: Mapping[Any, Array]) -> Array:
    """Where it is NaN, as at a 0/0, it has any value that it takes just beside that."""

    def at(nudge: float) -> Array:
        each = enumerate(parts.items(), 1)
        return function({name: torch.tensor(part + k * nudge) for k, (name, part) in each}).numpy()

    if not np.isnan(values := at(0.0)).any():
        return values
    beside = at(_BESIDE)
    return np.where(np.isnan(values) & np.isclose(beside, at(2 * _BESIDE), 1e-3), beside, values)


def _divisors(node: ast.AST) -> list[ast.AST]:
    match node:
        case ast.BinOp(_, ast.Div(), right):
            return [right]
        case ast.BinOp(left, ast.Pow(), ast.UnaryOp(ast.USub())):
            return [left]
    return []


def _is_smooth(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(op=op):
            return isinstance(op, ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow)
        case ast.UnaryOp(op=op):
            return isinstance(op, ast.USub | ast.UAdd)
    return function_name(node) in _SMOOTH
