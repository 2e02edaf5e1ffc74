"""The names and labels that data frames carry."""

from typing import Any

from sbi_rui.core.errors import InputError

__all__ = ["is_pandas", "require_same_order"]


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a DataFrame. Asking does not import pandas."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def require_same_order(**arguments: Any) -> None:
    """Refuse pandas objects that have the same labels in different orders.

    They are not aligned, since an index may be left over from a shuffle that the other never had.
    """
    indexes = [(name, value.index) for name, value in arguments.items() if is_pandas(value)]
    for k, (first, first_index) in enumerate(indexes):
        for second, second_index in indexes[k + 1 :]:
            if first_index.equals(second_index):
                continue
            if first_index.nlevels != second_index.nlevels or len(first_index) != len(second_index):
                continue
            if first_index.isin(second_index).all() and second_index.isin(first_index).all():
                raise InputError(
                    f"{first} and {second} have the same index labels in another order, so it is "
                    f"not clear which rows belong together. To pair them by label, pass "
                    f"{second}.loc[{first}.index]; by position, pass {second}.to_numpy()."
                )
