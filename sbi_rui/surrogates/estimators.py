"""scikit-learn estimators as surrogates. Each round fits a fresh clone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.surrogates.base import Fitted, TrainingSet

__all__ = ["KNN", "Boosting", "Estimator"]


@dataclass
class Estimator:
    """Any regressor, or a classifier for the `indicator` target."""

    estimator: Any

    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> Fitted:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        fresh = clone(self.estimator, safe=False)
        classifies = hasattr(fresh, "predict_proba") or hasattr(fresh, "decision_function")
        if classifies and not training_set.indicator:
            raise InputError(
                f"{type(fresh).__name__} is a classifier. Use a regressor, or target='indicator'."
            )
        if np.ptp(training_set.y) == 0:
            return _Constant(training_set.y[0])
        for name, value in fresh.get_params().items() if hasattr(fresh, "get_params") else ():
            if name.endswith("random_state") and value is None:
                fresh.set_params(**{name: training_set.seed % 2**32})
        weighted = has_fit_parameter(fresh, "sample_weight") and not training_set.indicator
        weights = (
            {"sample_weight": training_set.weights / training_set.weights.mean()}
            if weighted
            else {}
        )
        fresh.fit(training_set.x, training_set.y, **weights)
        return _Probability(fresh) if hasattr(fresh, "predict_proba") else fresh


@dataclass
class Boosting:
    """Histogram gradient boosting with so many `trees`."""

    trees: int = 200

    def __post_init__(self) -> None:
        self.trees = whole(self.trees, "trees")

    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> Fitted:
        from sklearn.ensemble import HistGradientBoostingRegressor

        trees = self.trees if training_set.final else -(-self.trees // 4)
        model = HistGradientBoostingRegressor(
            learning_rate=min(0.5, 16 / trees),
            max_iter=trees,
            min_samples_leaf=5,
            early_stopping=False,
        )
        return Estimator(model).learn(training_set, None)


@dataclass
class KNN:
    """The mean of the nearest `neighbours`, weighted by inverse distance."""

    neighbours: int = 8

    def __post_init__(self) -> None:
        self.neighbours = whole(self.neighbours, "neighbours")

    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> Fitted:
        from sklearn.neighbors import KNeighborsRegressor

        model = KNeighborsRegressor(min(self.neighbours, len(training_set.y)), weights="distance")
        return Estimator(model).learn(training_set, None)


@dataclass
class _Constant:
    value: float

    def predict(self, x: Array) -> Array:
        return np.full(len(x), self.value)


@dataclass
class _Probability:
    classifier: Any

    def predict(self, x: Array) -> Array:
        return self.classifier.predict_proba(x)[:, 1]
