"""Moving the surrogate's cut outward, on labels that it did not train on."""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Calibration"]

_MISSES = 0.002  # the share of held-out members that a cut may leave out
_RESIDUALS = 0.97  # the quantile of the errors near a level that its cut must also clear
_SPARE = 0.005  # added to that, in depths: it widens the set by about a third of a percent


@dataclass(frozen=True)
class Calibration:
    """A θ whose exact score is at most `levels[k]` is rarely predicted above `cuts[k]`."""

    levels: Array
    cuts: Array

    @classmethod
    def none(cls) -> "Calibration":
        return cls(np.array([0.0, 1.0]), np.array([0.0, 1.0]))

    @classmethod
    def fit(cls, predicted: Array, exact: Array, boundary: float, depth: float) -> "Calibration":
        steps = np.arange(-8, 17)
        levels = boundary + depth * np.sinh(steps / 2)
        cuts = np.array([_cut(predicted, exact, level, boundary, depth) for level in levels])
        cuts = np.maximum.accumulate(np.where(steps < 0, np.minimum(cuts, cuts[steps == 0]), cuts))
        return cls(levels, cuts + 1e-9 * depth * steps)

    def __call__(self, predicted: Array) -> Array:
        """Scores that err low, so that sets err large at every α."""
        beyond = predicted - predicted.clip(self.cuts[0], self.cuts[-1])
        return np.interp(predicted, self.cuts, self.levels) + beyond


def _cut(predicted: Array, exact: Array, level: float, boundary: float, depth: float) -> float:
    """The conformal cut, which guards against gross errors, or a residual quantile if higher.

    The quantile matters where few held-out points lie close to the level.
    """
    members = np.sort(predicted[exact <= level])
    conformal = members[-1 - int(_MISSES * len(members))] if len(members) else -np.inf

    def bent(score: Array | float) -> Array:
        return np.arcsinh(np.clip((score - boundary) / depth, -20, 1e3))

    away = abs(bent(exact) - bent(level))
    near = away.argsort()[: max(40, len(exact) // 8)]
    if len(members) >= 20 and away.min() > 0.3:  # the score jumps over this level
        return float(max(conformal, level))
    errors = bent(predicted[near]) - bent(exact[near])
    margin = max(np.quantile(errors, _RESIDUALS), 0) + _SPARE if len(errors) else 1.0
    return float(max(conformal, level, boundary + depth * np.sinh(bent(level) + margin)))
