"""Opening a saved file."""

import os
from typing import Any

from sbi_rui.core.archive import is_a
from sbi_rui.models import Model
from sbi_rui.protocol import InvertibleTest
from sbi_rui.results.confidence_set import ConfidenceSet
from sbi_rui.simulation import summaries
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
) -> Any:
    """Open a saved set, or learned summaries.

    The file holds no code, so code of your own is passed again.

    Args:
        path: A file from `ConfidenceSet.save` or `LearnedSummaries.save`.
        model: Your `TorchModel` or other model. A `Simulator` is needed only under `mmd`.
        score: The function of your `ScoreTest`.
        test: The whole test, in place of either; needed for a divergence or rule of your own.
        surrogate: Your estimator, to be fitted again to the saved labels.
    """
    if is_a(summaries.KIND, path):
        return summaries.LearnedSummaries.read(path)
    return ConfidenceSet(read_set(path, Supplied(model, score, test), surrogate))
