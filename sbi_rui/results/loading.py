"""Opening a saved set."""

import os
from typing import Any

from sbi_rui.models import Model
from sbi_rui.protocol import InvertibleTest
from sbi_rui.results.confidence_set import ConfidenceSet
from sbi_rui.storage.saved_set import read_set
from sbi_rui.storage.specs import Supplied

__all__ = ["load"]


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    score: Any = None,
    test: InvertibleTest | None = None,
    surrogate: Any = None,
) -> ConfidenceSet:
    """Open a saved set. The file holds no code, so code of your own is passed again.

    Args:
        path: A file from `ConfidenceSet.save`.
        model: Your `TorchModel`, `Simulator` or other model.
        score: The function of your `ScoreTest`.
        test: The whole test, in place of either; needed for a divergence or rule of your own.
        surrogate: Your estimator, to be fitted again to the saved labels.
    """
    return ConfidenceSet(read_set(path, Supplied(model, score, test), surrogate))
