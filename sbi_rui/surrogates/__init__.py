"""What to learn from the labels. `mlp` is the accurate one, and `gp` the one for few labels."""

from collections.abc import Callable
from typing import Any

from sbi_rui.core.registry import resolve
from sbi_rui.surrogates.base import Fitted, Surrogate, TrainingSet
from sbi_rui.surrogates.estimators import KNN, Boosting, Estimator
from sbi_rui.surrogates.gp import GP
from sbi_rui.surrogates.mlp import MLP

__all__ = [
    "GP",
    "KNN",
    "MLP",
    "SURROGATES",
    "Boosting",
    "Fitted",
    "Surrogate",
    "TrainingSet",
    "as_surrogate",
]

SURROGATES: dict[str, Callable[..., Surrogate]] = {
    "mlp": MLP,
    "boosting": Boosting,
    "knn": KNN,
    "gp": GP,
}


def as_surrogate(choice: Any) -> Surrogate:
    if hasattr(choice, "learn") and not isinstance(choice, type):
        return choice
    resolved = resolve("surrogate", choice, SURROGATES, "fit", "predict")
    return resolved if isinstance(choice, str) else Estimator(resolved)
