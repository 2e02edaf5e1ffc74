"""The record of a bound on species richness."""

import math
from dataclasses import dataclass

__all__ = ["Richness"]


@dataclass(frozen=True)
class Richness:
    """How many taxa there are, seen or not, if the closest mixture is followed down to zero.

    Attributes:
        observed: The taxa that were seen.
        estimate: The number that the fit to all of them implies. It may be infinite.
        lower: A lower confidence bound on the number that the closest mixture implies. There is no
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
            f"{self.observed:,} taxa were seen. The model implies at least {self.lower:,} in all, "
            f"with {100 * (1 - self.alpha):g}% confidence, and its estimate is {estimate}. This "
            "extends the closest mixture to the taxa seen zero times, so unlike the intervals it "
            "can be off if the model is wrong. No upper bound exists."
        )
