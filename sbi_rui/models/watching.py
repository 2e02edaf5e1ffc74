"""Noting what a user's density gives, so that a later change of their function is noticed."""

from contextlib import suppress
from functools import partial

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.unchanged import Unchanged
from sbi_rui.models.base import Law
from sbi_rui.models.sample import Sample
from sbi_rui.spaces import Space

__all__ = ["watched"]

_ROWS = 4000
_BESIDE = 0.05  # of a parameter's size


def watched(fit: Law, sample: Sample, space: Space) -> Unchanged | None:
    """At the fit, and beside it, where a penalty is not 0. A simulator has no density."""
    if not fit.model.is_users_code or fit.model.work.draws:
        return None
    rows, at = sample.rows, fit.theta.numpy()
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).astype(int)]
    steps = np.outer([0, -_BESIDE, _BESIDE], np.maximum(abs(at), 1))
    cells = [cell for cell in space.cells if cell.holds(at, beyond_window=True)[0]]
    for theta in [*(cell.into_model(at + steps) for cell in cells[:1]), at]:
        with suppress(InputError):  # it is refused when that θ is tested
            density = partial(_log_density, Law(fit.model, torch.tensor(theta)))
            return Unchanged(density, rows, density(rows))
    return None


def _log_density(law: Law, rows: Array) -> Array:
    with torch.no_grad():
        return law.log_density(law.theta.new_tensor(rows)).T.numpy()
