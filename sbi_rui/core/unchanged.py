"""Noticing that a user's function no longer gives what it gave."""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread

__all__ = ["Unchanged"]

_ROUNDING = 2e-5  # of a value. Single precision differs by nearly that from one batch to another.


class Unchanged:
    """A `function` that gave these `values`, a row for each of the `arguments`.

    Answers are worked out when they are asked for. A function that reads a loop's variable would by
    then be another function, and the answers would mix the two.
    """

    def __init__(self, function: Callable[[Array], Array], arguments: Array, values: Array) -> None:
        self._function, self._arguments, self._values = function, arguments, values

    def require(self) -> None:
        """One that is random also differs in a call with another order, and has not changed."""
        with one_thread():
            if _agree(now := self._function(self._arguments), self._values):
                return
            is_random = not _agree(self._function(self._arguments[::-1].copy())[::-1], now)
        if not is_random:
            raise InputError(
                "Your function has changed since it was fitted: it gives other values for the same "
                "θ. It may read a variable that has moved on, as that of a loop does. Bind that "
                "value, as with functools.partial or a default argument, and fit again."
            )


def _agree(values: Array, reference: Array) -> bool:
    sizes = abs(np.nan_to_num(reference, posinf=0, neginf=0)).sum(axis=0) / max(len(reference), 1)
    return np.allclose(values, reference, _ROUNDING, _ROUNDING * sizes, True)
