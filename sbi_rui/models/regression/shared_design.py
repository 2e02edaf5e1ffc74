"""Two regressions on one design matrix, so that a test can set them against each other."""

from typing import Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.models.regression.base import Regression

__all__ = ["on_one_design"]


def on_one_design(
    first: Any, data: Any, second: Any, others: Any
) -> tuple[Regression, Regression, Any]:
    """Both models, and their data. Each model has the other's columns too, pinned at 0."""
    models = first.bound_to_all(data), second.bound_to_all(others)
    rows = models[0].read(data), models[1].read(others)
    if not np.array_equal(rows[0][:, -1], rows[1][:, -1]):
        raise InputError("The two formulas have different responses, so they cannot be compared.")
    columns = {
        name: values
        for model, own in zip(models, rows, strict=True)
        for name, values in zip(model.columns or [], own.T, strict=False)
    }
    widened = [
        model.with_columns(
            list(columns),
            dict.fromkeys(columns.keys() - set(model.columns or []), 0.0) | model.implied,
        )
        for model in models
    ]
    shared = np.column_stack([*columns.values(), rows[0][:, -1]])
    return widened[0], widened[1], widened[0].present(shared)
