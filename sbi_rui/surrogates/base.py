"""What the builder asks of a surrogate."""

from typing import NamedTuple, Protocol

from sbi_rui.core.arrays import Array

__all__ = ["Fitted", "Surrogate", "TrainingSet"]


class TrainingSet(NamedTuple):
    """Features (N, F), with a target and a weight for each row."""

    x: Array
    y: Array
    weights: Array
    seed: int
    final: bool  # whether this fit will answer the user, rather than guide the next round
    indicator: bool  # whether y is 0 or 1
    is_fingerprint: bool = False  # and not θ
    has_cusp: bool = False  # at the first row, as a split test's score has at its pilot


class Fitted(Protocol):
    def predict(self, x: Array) -> Array: ...


class Surrogate(Protocol):
    def learn(self, training_set: TrainingSet, previous: Fitted | None) -> Fitted:
        """A new fit, which may start from the previous round's but must leave it unchanged."""
