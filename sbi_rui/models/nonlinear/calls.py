"""Calling a user's function of θ and of a table's columns, and explaining what goes wrong."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, as_array, refuse_times
from sbi_rui.core.errors import InputError, RowError, unknown_name
from sbi_rui.core.seeds import generator
from sbi_rui.models.design.columns import (
    as_table,
    canonical,
    is_categorical,
    is_words,
    telling_parts,
)
from sbi_rui.models.design.factors import as_frame, x_and_y
from sbi_rui.models.nonlinear.base import NonlinearModel
from sbi_rui.models.nonlinear.parameters import Parameters, as_starts
from sbi_rui.models.sample import as_rows, refuse_rows
from sbi_rui.spaces import Space

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["UsersFunction"]

_TRIED = 3  # θ in the first call. Fewer than the fewest rows, so that no shapes agree by chance.
_REMEDIES = {  # by a part of torch's message
    "numpy": "Use torch's functions on these tensors, such as torch.exp for np.exp.",
    "converted to": "Use torch's functions on these tensors, and not those of math, or float().",
    "Boolean value": "Use torch.where(condition, a, b) in place of if, min and max.",
    "where expected condition": "Every column is a number. Compare it, as in x['treated'] == 1.",
    "": "Each parameter is a (B, 1) tensor and each column an (n,) one, which broadcast to (B, n).",
}


class UsersFunction(NonlinearModel):
    """The data are a DataFrame, of which only the columns that the function reads are used."""

    is_users_code = True
    response_name: str | None = None

    def __init__(self, function: Any, space: Space | None, start: Any, /, **settings: Any) -> None:
        self._role = next(iter(settings))
        start = as_starts(start)
        if not callable(function):
            raise InputError(f"{self._role} must be a function of theta and x, not {function!r}.")
        super().__init__(**settings, space=space, start=start or None)
        self._function = function
        self.parameters = Parameters.of(space, start)

    @abstractmethod
    def inspect(self, returned: Any, shape: tuple[int, int], y: Tensor) -> None:
        """Refuse what the function returned for so many θ and rows, unless it can be used."""

    def call(self, theta: Tensor, x: Tensor) -> Any:
        """It gets copies, which it may overwrite."""
        assert self.columns is not None
        return self._call(
            theta,
            dict(zip(self.columns, x.T.clone(memory_format=torch.contiguous_format), strict=False)),
        )

    def _call(self, theta: Tensor, columns: Mapping[str, Tensor]) -> Any:
        names = self.parameters.space.names
        return self._function(dict(zip(names, theta.T.clone()[..., None], strict=True)), columns)

    def bound_to(self, data: Any, counts: Any = None) -> Self:
        if self.columns is not None:
            return self
        table = self._table(data)
        start = self.parameters.start
        rng = generator(0, "trial")
        theta = start + 0.1 * self.parameters.sizes * rng.standard_normal((_TRIED, len(start)))
        theta = self.parameters.space.cells[0].into_model(np.vstack([start, theta[1:]]))
        columns = _Columns(table, self.response_name)
        y = self._responses(table)
        with torch.inference_mode(False), torch.enable_grad():  # so that NumPy refuses the tensors
            returned = self._explained(self._call, torch.tensor(theta, requires_grad=True), columns)
        bound = self.restored({"columns": list(columns.seen)})
        self._explained(bound.inspect, returned, (_TRIED, len(table)), torch.tensor(y))
        bound._try_on(torch.tensor(theta), torch.tensor(bound.read(data)))  # noqa: SLF001
        return bound

    def _explained(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except _NoColumn as error:
            raise error.args[0] from None
        except (InputError, MemoryError):
            raise
        except KeyError as error:
            known = self.parameters.space.names
            raise InputError(
                f"{unknown_name('parameter', error.args[0], known)} Give it a start."
            ) from error
        except Exception as error:  # it is the user's own code
            cause = (
                f"{type(error).__name__}: {error}".splitlines()[0].split(". Use ")[0].rstrip(".")
            )
            if "numpy" in cause.lower():
                cause = "NumPy's functions cannot take a tensor"
            remedy = next(text for sign, text in _REMEDIES.items() if sign.lower() in cause.lower())
            raise InputError(
                f"{self._role}(theta, x) failed at the start: {cause}. {remedy}"
            ) from error

    def _try_on(self, theta: Tensor, x: Tensor) -> None:
        """The tests take the rows in parts, and the θ in batches. Neither may change a value."""

        def log_densities(points: Tensor, rows: Tensor) -> Tensor:
            with torch.no_grad():
                return self._explained(self.log_density_or_nan, points, rows)

        def agree(actual: Tensor, expected: Tensor) -> bool:
            size = float(expected.nan_to_num(0, 0, 0).abs().mean())
            return torch.allclose(actual, expected, rtol=1e-7, atol=1e-9 * size, equal_nan=True)

        at_once = log_densities(theta, x)
        for row in torch.nonzero(~at_once[0].isfinite())[:1, 0].tolist():
            kind = "NaN" if at_once[0, row].isnan() else "infinite"
            raise RowError(
                row,
                f"has a loss that is {kind} at the start, "
                f"{self.parameters.space.describe(theta[0].numpy())}. Change the start, bound or "
                "transform a parameter that must be positive, or correct that row.",
            )
        if not agree(log_densities(theta, x), at_once):
            raise InputError(
                f"{self._role}(theta, x) differs from call to call. Draw nothing in it."
            )
        if not agree(torch.cat([log_densities(point, x) for point in theta.split(1)]), at_once):
            raise InputError(
                f"What {self._role}(theta, x) gives for one θ depends on the others in its batch. "
                "Do not sum, average or index a parameter along its first axis."
            )
        subsets = telling_parts([*x.numpy().T])
        apart = torch.cat([log_densities(theta, x[rows]) for rows in subsets], 1)
        if not agree(apart, at_once[:, np.concatenate(subsets)]):
            raise InputError(
                f"What {self._role}(theta, x) gives for one row depends on the other rows, as a "
                "column's mean, its maximum or a lag does. Work that out beforehand, as a column "
                "of the data."
            )

    def _table(self, data: Any) -> "pd.DataFrame":
        import pandas as pd

        if isinstance(data, tuple) and self.response_name is not None:
            covariates, y = x_and_y(data)
            if (frame := as_frame(covariates)) is not None and len(y := as_rows(y)) == len(frame):
                return frame.assign(**{self.response_name: y})
        table = pd.DataFrame(data) if isinstance(data, dict) else as_table(data)
        if table is None:
            raise InputError(
                f"A {type(self).__name__} takes one DataFrame, whose columns its function reads by "
                f"name, and not a {type(data).__name__}."
            )
        return table

    def _responses(self, table: "pd.DataFrame") -> Array:
        name = self.response_name
        if name is not None and name not in table.columns:
            raise unknown_name("column for the response", name, map(str, table.columns))
        return np.zeros(len(table)) if name is None else _numbers(table, name)

    def read(self, data: Any) -> Array:
        assert self.columns is not None, "the model must be bound to data first"
        table = self._table(data)
        columns = [_numbers(table, name) for name in self.columns]
        return as_rows(np.column_stack([*columns, self._responses(table)]), None).reshape(
            len(table), -1
        )

    def inputs(self, table: Any) -> dict[str, str]:
        return {n: "factor" if table[n].dtype == bool else "number" for n in self.columns or ()}

    def covariates(self, table: Any) -> Array:
        columns = [_numbers(table, name) for name in self.columns or ()]
        return np.column_stack([*columns, np.ones(len(table))])

    def present(self, rows: Array) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(dict(zip(self.variables, rows.T, strict=False)))

    def state(self) -> dict[str, Any]:
        return {"columns": self.columns}

    def restored(self, state: Mapping[str, Any]) -> Self:
        bound = copy.copy(self)
        bound.columns, bound.parameters = list(state["columns"]), copy.copy(self.parameters)
        bound.variables = [*bound.columns, *filter(None, [self.response_name])]
        return bound


class _NoColumn(KeyError):
    """It carries the error to show, unless the function expected the column to be missing."""


class _Columns(Mapping[str, Tensor]):
    """A table's columns as tensors. It notes which are `seen`."""

    def __init__(self, table: "pd.DataFrame", response: str | None) -> None:
        self._table, self._response = table, response
        self.seen: dict[str, None] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name == self._response:
            raise InputError(
                f"The law of the response {name!r} may not depend on it. Use a LossModel."
            )
        if name not in self._table.columns:
            raise _NoColumn(unknown_name("column", name, map(str, self)))
        self.seen[name] = None
        return torch.tensor(_numbers(self._table, name))

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._table.columns if name != self._response)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _numbers(table: "pd.DataFrame", name: str) -> Array:
    if name not in table.columns:
        raise unknown_name("column", name, map(str, table.columns))
    column = canonical(name, table[name])
    if is_categorical(column) or is_words(column):
        raise InputError(
            f"Column {name!r} holds labels, and a function reads only numbers. Add a column for a "
            f"level, such as data[{name!r}] == {column.tolist()[0]!r}."
        )
    refuse_times(column, name)
    values = as_array(column, f"Column {name!r}")
    refuse_rows(
        np.isinf(values), values, f"has an infinite {name.replace('{', '(').replace('}', ')')}."
    )
    return values
