"""What a formula such as "y ~ dose * C(site)" says, by formulaic's parser. Nothing is evaluated."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from sbi_rui.core.errors import InputError
from sbi_rui.core.expressions import Expression, function_of

__all__ = ["FormulaTerms", "Syntax", "unusable"]

_PRODUCTS = (":", "*", "/", "in")
_POWERS = ("**", "^")


@dataclass(frozen=True)
class FormulaTerms:
    """formulaic's terms on each side of the ~, and warnings of parts that may not be meant."""

    left: list[Any]
    right: list[Any]
    cautions: list[str]
    nested: list[tuple[str, str]]  # the two single factors of each a / b


@dataclass(frozen=True)
class Syntax:
    """The `tree` of a formula, and the `expressions` at its leaves by their text."""

    text: str
    tree: Any
    expressions: dict[str, Expression]

    @classmethod
    def of(cls, text: str) -> "Syntax":
        from formulaic.parser import DefaultFormulaParser

        try:
            tokens = list(DefaultFormulaParser().get_tokens(text, context={}))
            _require_one_part(
                text, [str(token) for token in tokens if token.kind.value == "operator"]
            )
            tree = DefaultFormulaParser().get_ast(text, context={})
            kinds = {"name": Expression.of_column, "python": Expression.parsed}
            leaves = [token for token in tokens if token.kind.value in kinds]
            expressions = {token.token: kinds[token.kind.value](token.token) for token in leaves}
        except InputError:
            raise
        except Exception as error:  # the parser has errors of many kinds
            raise unusable(text, error) from error
        if _symbol(tree) != "~" or len(tree.args) != 2:
            raise _no_response(text)
        return cls(text, tree, expressions)

    @property
    def names(self) -> list[str]:
        """Every name that may be a column."""
        return _names_in(self.expressions.values())

    @property
    def response(self) -> list[Expression]:
        return self._under(self.tree.args[0])

    @property
    def has_dot(self) -> bool:
        return any(_symbol(node) == "." for node in _walk(self.tree))

    def _under(self, top: Any) -> list[Expression]:
        leaves = (node.token for node in _walk(top) if _symbol(node) is None)
        return [self.expressions[text] for text in leaves if text in self.expressions]

    def terms(self, columns: Iterable[str]) -> FormulaTerms:
        """A dot stands for those of the `columns` that the response does not read."""
        offsets = [
            expression
            for expression in self.expressions.values()
            if function_of(expression.tree) == "offset"
        ]
        context = {
            "__formulaic_variables_available__": list(columns),
            "__formulaic_variables_used_lhs__": _names_in(self.response),
        }
        cautions, nested = list[str](), list[tuple[str, str]]()

        def expanded(node: Any) -> list[Any]:
            return list(node.to_terms(context=context))

        try:
            left, right = map(expanded, self.tree.args)
            for node in _walk(self.tree.args[1]):
                if (symbol := _symbol(node)) in (*_PRODUCTS, *_POWERS, "-"):
                    operands = list(map(expanded, node.args))
                    _refuse_idle_product(symbol, operands, expanded(node))
                    cautions += _idle_removals(operands, offsets) if symbol == "-" else []
                    if symbol == "/" and [len(operand) for operand in operands] == [1, 1]:
                        nested.append((str(operands[0][0]), str(operands[1][0])))
        except InputError:
            raise
        except Exception as error:
            raise unusable(self.text, error) from error
        return FormulaTerms(left, right, cautions, nested)


def unusable(text: str, error: Exception, advice: str = "") -> InputError:
    cause = (str(error).splitlines() or [type(error).__name__])[0]
    return InputError(f"Cannot use the formula {text!r}: {cause}{advice}")


def _no_response(text: str) -> InputError:
    return InputError(f"A formula has the response, a ~ and the terms, as in 'y ~ x': {text!r}.")


def _require_one_part(text: str, operators: list[str]) -> None:
    if any("|" in symbol for symbol in operators):
        raise InputError(
            "A formula takes no random effects or further parts after |. For rows that belong "
            "together, such as those of one subject, give groups."
        )
    if "".join(operators).count("~") != 1:
        raise _no_response(text)


def _refuse_idle_product(symbol: str, operands: list[list[Any]], product: list[Any]) -> None:
    """A product of terms is an interaction, and a term's interaction with itself is itself."""
    left = operands[0]
    if symbol in _POWERS:
        power = str(operands[1][0])
        is_idle = len(left) == 1 and power != "1"
    else:
        power, is_idle = "2", symbol != "-" and len(left) == 1 and left == operands[1] == product
    if is_idle:
        term = " * ".join(map(_spelling, left[0].factors))
        term = f"({term})" if len(left[0].factors) > 1 else term
        raise InputError(
            f"Outside I(…), the {symbol} after {left[0]} makes interactions, and so adds no "
            f"coefficient here. For a power, write I({term} ** {power})."
        )


def _spelling(factor: Any) -> str:
    is_odd = factor.eval_method.value == "lookup" and not factor.expr.isidentifier()
    return f"`{factor.expr}`" if is_odd else factor.expr


def _idle_removals(operands: list[list[Any]], offsets: list[Expression]) -> list[str]:
    *before, removed = operands
    if any(str(term) == offset.text for term in removed for offset in offsets):
        raise InputError("An offset cannot be subtracted. Write + offset(-x).")
    return [
        f"In a formula a minus sign removes a term, but {term} is not among the terms before it, "
        f"so nothing was done. For a difference, write I(a - b)."
        for term in removed
        if str(term) != "1" and not (before and term in before[0])
    ]


def _names_in(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.names))


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _walk(top: Any) -> Iterator[Any]:
    waiting = [top]  # a long formula is a deep tree, which recursion could not follow
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(getattr(node, "args", ()))
