"""The Python expressions within a formula, such as `np.log(x)`, as syntax trees."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

__all__ = ["Expression", "as_written", "function_of", "outside_quotes"]

_QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`)""")
_MODULES = ("np", "contr")
_EQUALITY = ("isin", "in1d", "eq", "ne", "equal", "not_equal")


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a term. `variables` has the nodes of the `tree` that may stand for columns.

    A name's place decides that: in `log(log)` the first is a function and the second a column.
    """

    text: str
    tree: ast.expr
    variables: dict[ast.AST, str]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, node := ast.Name("column", ast.Load()), {node: name})

    @classmethod
    def parsed(cls, text: str) -> "Expression":
        pieces = _QUOTED.split(text)
        pieces[1::2] = [
            f"Q({quoted[1:-1]!r})" if quoted[0] == "`" else quoted for quoted in pieces[1::2]
        ]
        tree = ast.parse("".join(pieces).strip(), mode="eval").body
        nodes, variables = list(ast.walk(tree)), dict[ast.AST, str]()
        functions = {function for node in nodes for function in _functions_in(node)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for node in nodes:
            match node:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                    variables[node] = name
                case ast.Name(name) if node not in functions and name not in local:
                    variables[node] = name
        return cls(text, tree, variables)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.variables.values()))

    @property
    def column(self) -> str | None:
        """The name of the column, if that is all there is to it."""
        return self.variables.get(self.tree)

    def calls(self, function: str) -> list[ast.Call]:
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [node for node in calls if function_of(node) == function]

    @property
    def labels(self) -> set[str]:
        """The columns that C(…) makes factors of."""
        first_arguments = (node for call in self.calls("C") for node in call.args[:1])
        return {self.variables[node] for node in first_arguments if node in self.variables}

    def comparisons(self) -> Iterator[tuple[str, object]]:
        """Each column that is tested for equality with a constant, and that constant."""
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
                    operands = [left, right]
                case ast.Call(ast.Attribute(owner, method), arguments) if method in _EQUALITY:
                    operands = [owner, *arguments]
                case _:
                    continue
            entries = [
                entry for operand in operands for entry in getattr(operand, "elts", [operand])
            ]
            for name in (
                self.variables[operand] for operand in operands if operand in self.variables
            ):
                for entry in entries:
                    constant = entry.operand if isinstance(entry, ast.UnaryOp) else entry
                    if isinstance(constant, ast.Constant):
                        yield name, ast.literal_eval(entry)


def function_of(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call of one by a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _functions_in(node: ast.AST) -> list[ast.AST]:
    """Those of a node's children that are functions, modules or contrasts."""
    match node:
        case ast.Call(ast.Name("C"), arguments, keywords):
            named = [keyword.value for keyword in keywords if keyword.arg == "contrasts"]
            return [node.func, *arguments[1:2], *named]
        case ast.Call(function):
            return [function]
        case ast.Attribute(ast.Name(module)) if module in _MODULES:
            return [node.value]
    return []


def as_written(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def outside_quotes(text: str, old: str, new: str) -> str:
    """The text with a replacement that spares strings and names in backticks."""
    pieces = _QUOTED.split(text)
    pieces[::2] = [piece.replace(old, new) for piece in pieces[::2]]
    return "".join(pieces)
