"""Each row's chance of belonging to each of a mixture's components."""

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models import Model

__all__ = ["posterior_at"]


def posterior_at(model: Model, theta: Array, rows: Array) -> tuple[Array, Array]:
    """(n, K), with the components in the order of the `sorted_` quantities; and that order."""
    if model.components is None or not len(weights := model.components.weights):
        raise InputError(
            f"{model!r} is not a mixture with weights, so its rows have no components."
        )
    alone = np.tile(theta, (len(weights), 1))
    alone[:, weights] = np.eye(len(weights))
    with torch.no_grad():
        logs = model.log_density(torch.tensor(alone), torch.tensor(rows))
        chances = (logs + torch.tensor(theta[weights, None]).log()).softmax(dim=0).numpy().T
    sorting = next(
        functional.sorting for functional in model.functionals().values() if functional.sorting
    )
    return chances[:, order := sorting.orders(theta[None])[0]], order
