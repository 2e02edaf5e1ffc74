"""How high z may rise within an interval, and the p-value that goes with that.

The plain cut is Student's quantile at 1 − 0.4α. Where the best fit may have gained from directions
that the data do not determine, z² is at most about the χ² of those directions, whether or not the
model is right. So the wider cut is at least the root of the 1 − 0.8α quantile of χ² on k of them.
Where M local fits lie within the cut, it is at least the normal quantile at 1 − 0.4α/M.

The rest of α is for rejecting a rival fit in error. The choices of k rest on simulation.
"""

from dataclasses import dataclass

from scipy import special

__all__ = ["FOR_A_JUMP", "FOR_THE_LAW", "Cut", "directions_for", "rivals_p"]

_PROFILES_SHARE, _RIVALS_SHARE = 0.8, 0.2  # of α
FOR_THE_LAW = 2  # k for a smooth function of the fitted distribution
FOR_A_JUMP = 11  # k for each parameter in which the loss jumps


def directions_for(weak: int) -> int:
    """k for any other quantity, where so many directions are weak."""
    return max(4, 2 * weak)


def rivals_p(z: float, fits: int) -> float:
    """For a local fit, among so many that explain the data differently. If it ties with the best
    in the population, its z is twice a standard normal."""
    return min((fits - 1) * float(special.ndtr(-z / 2)) / _RIVALS_SHARE, 1.0)


@dataclass(frozen=True)
class Cut:
    """
    Attributes:
        freedom: Student's degrees of freedom.
        shift: A known bias, in standard errors, which is added to the plain cut.
        directions: k, or 0 for the plain cut.
        fits: M.
        bias: One that failed its check. It is added to the wider cut, up to the cut that would pay
            for all the `parameters`.
    """

    freedom: float = float("inf")
    shift: float = 0.0
    directions: int = 0
    fits: int = 1
    bias: float = 0.0
    parameters: int = 0

    def at(self, alpha: float) -> float:
        level = _PROFILES_SHARE * alpha

        def of_chi(directions: int) -> float:
            return special.chdtri(directions, level) ** 0.5 if directions else 0.0

        plain = self.shift - special.stdtrit(min(self.freedom, 1e12), level / 2)
        cut = max(plain, of_chi(self.directions), -special.ndtri(level / 2 / self.fits))
        return float(max(cut, min(cut + self.bias, of_chi(self.parameters))))

    def p_value(self, z: float) -> float:
        """The α at which the cut is z."""

        def of_chi(directions: int, z: float) -> float:
            return special.chdtrc(directions, max(z, 0) ** 2) if directions else 0.0

        def unbiased(z: float) -> float:
            plain = 2 * special.stdtr(min(self.freedom, 1e12), self.shift - z)
            return max(plain, of_chi(self.directions, z), 2 * self.fits * special.ndtr(-z))

        level = max(unbiased(z), min(unbiased(z - self.bias), of_chi(self.parameters, z)))
        return min(float(level) / _PROFILES_SHARE, 1.0)
