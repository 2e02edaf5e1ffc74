"""The data as a caller gives them, with their frequencies and groups."""

from typing import Any, NamedTuple

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.labels import is_pandas, require_same_order
from sbi_rui.models import Model
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.groups import Groups

__all__ = ["Checked", "Given", "few_groups", "unpacked"]

_ENOUGH_GROUPS = 100
_ENOUGH_IN_EFFECT = 30  # (Σ size)²/Σ size², which is less than their number if sizes differ


class Given(NamedTuple):
    data: Any
    counts: Any
    groups: Any


class Checked(NamedTuple):
    """Rows in the caller's order, their frequencies, and the numbers of their groups."""

    rows: Array
    frequencies: Array | None
    codes: Array | None


def unpacked(model: Model, data: Any, counts: Any = None, groups: Any = None) -> Given:
    """A column's name is replaced by the column, which leaves the data if the model allows."""
    paired = (
        isinstance(model, ConditionalModel) and isinstance(data, tuple | list) and len(data) == 2
    )
    table = data[0] if paired else data
    beside = {"counts": counts, "groups": groups}
    for what, name in [(k, v) for k, v in beside.items() if isinstance(v, str)]:
        table = table.to_pandas() if hasattr(table, "to_pandas") else table
        if not is_pandas(table) or table.ndim < 2:
            raise InputError(f"{what}={name!r} names a column, but the data are not a DataFrame.")
        if name in table.index.names and name not in table:
            beside[what] = table.index.get_level_values(name)
            continue
        if name not in table:
            raise unknown_name(f"column for {what}", name, map(str, table.columns))
        beside[what] = table[name]
        if not model.keeps_column(name):
            table = table.drop(columns=name)
    tables = {"X": table, "y": data[1]} if paired else {"data": table}
    require_same_order(**tables, **beside)
    return Given((table, data[1]) if paired else table, beside["counts"], beside["groups"])


def few_groups(groups: Groups) -> list[str]:
    sizes = groups.sizes
    in_effect = sizes.sum() ** 2 / (sizes**2).sum()
    if len(groups) < _ENOUGH_GROUPS:
        count = f"There are only {len(groups)} groups"
    elif in_effect < _ENOUGH_IN_EFFECT:
        count = f"A few large groups hold most rows, so there are in effect only {in_effect:.0f}"
    else:
        return []
    return [
        f"{count}, and it is their number that has to be large. Below {_ENOUGH_GROUPS}, intervals "
        "may cover somewhat too rarely, above all if a few groups are far from the rest."
    ]
