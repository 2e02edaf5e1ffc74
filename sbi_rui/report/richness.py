"""The record of a bound on species richness."""

import math
from dataclasses import dataclass

__all__ = ["Richness"]


@dataclass(frozen=True)
class Richness:
    """How many taxa there are, seen or not.

    Attributes:
        observed: The taxa that were seen.
        estimate: The number that the closest mixture implies, if it is followed down to zero. It
            needs the model to be right, and may be infinite.
        lower: A lower confidence bound that holds whatever the abundances are. There is no
            upper one, since any number of taxa may be too rare to show.
        alpha: The bound has confidence 1 − α.
    """

    observed: int
    estimate: float
    lower: int
    alpha: float

    def __str__(self) -> str:
        estimate = f"{self.estimate:,.0f}" if math.isfinite(self.estimate) else "unbounded"
        return (
            f"{self.observed:,} taxa were seen. There are at least {self.lower:,} in all, with "
            f"{100 * (1 - self.alpha):g}% confidence, whatever their abundances. The model's own "
            f"estimate is {estimate}, which can be far off if the model is wrong. No upper bound "
            "exists."
        )
