"""Two regressions on one design matrix, so that a test can set them against each other."""

from typing import Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.models.design.parts import EVENT
from sbi_rui.models.regression.base import Regression

__all__ = ["on_one_design"]


def on_one_design(
    first: Any, data: Any, second: Any, second_data: Any, counts: Any
) -> tuple[Regression, Regression, Any]:
    """Both models, and their data. Each model has the other's columns too, pinned at 0."""
    models = first.bound_to_all(data, counts), second.bound_to_all(second_data, counts)
    rows = models[0].read(data), models[1].read(second_data)
    if not np.array_equal(rows[0][:, -1], rows[1][:, -1]):
        raise InputError("The two formulas have different responses, so they cannot be compared.")
    if models[0].columns == models[1].columns and np.array_equal(*rows):
        return models[0], models[1], models[0].present(rows[0])
    if (EVENT in (models[0].columns or [])) != (EVENT in (models[1].columns or [])):
        raise InputError("One family is for censored times and the other is not.")
    columns = {
        name: values
        for model, model_rows in zip(models, rows, strict=True)
        for name, values in zip(model.columns or [], model_rows.T, strict=False)
    }
    for model in models:
        columns = {name: columns[name] for name in model.in_order(list(columns))}
    widened = [
        model.widened(list(columns), np.column_stack([rows[0][:, :0], *columns.values()]))
        for model in models
    ]
    shared = np.column_stack([*columns.values(), rows[0][:, -1]])
    return widened[0], widened[1], widened[0].present(shared)
