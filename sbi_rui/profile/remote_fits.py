"""Further ways to reject a poor local fit, for the extreme ones that a descent can run off to.

On a few dozen rows, one held-out row that a rival predicts badly leaves the guard with no power.
So a fit is also compared with the best one in the sample, through T_i, the gap in row i's loss.

- A fit where the loss has levelled off may be only where a descent stopped. If the loss falls away
  from the plateau's edge, it is no minimum. Otherwise it is judged by the profile's own z, against
  χ² on d degrees of freedom, for the best fit's d parameters.
- For a user's function there is also Vuong's test, with Akaike's charge. It takes (ΣT − d)/sd(ΣT)
  to have Student's law. As for the guard, its p-value is at least exp(d − ΣT).
"""

import numpy as np
from scipy import special

from sbi_rui.profile.influence import Point

__all__ = ["against_the_best"]


def against_the_best(fit: Point, best: Point, has_converged: bool) -> float:
    """The fit's p-value."""
    if fit is best or (loss := fit.loss).interior is None:
        return 1.0
    with np.errstate(all="ignore"):
        if fit.has_only_stalled:
            return 0.0
        gaps = fit.losses - best.losses
        counts = loss.unit_counts
        parameters = best.allowed.shape[1]
        rise = max(gaps @ loss.counts, 0)
        p = 1.0
        if loss.has_remote_fits:
            centred = gaps - gaps @ loss.sample.weights
            sd = np.sqrt(loss.by_unit(centred * best.inflation) ** 2 @ counts)
            tail = 2 * special.stdtr(counts.sum() - 1, (parameters - rise) / sd)
            p = np.fmax(tail, np.exp(parameters - rise))
        if not (has_converged and (fit.spectrum[0] > fit.flat).all()):
            squared = 4 * rise**2 / (loss.by_unit(gaps * best.inflation) ** 2 @ counts)
            p = np.fmin(p, special.chdtrc(parameters, np.fmin(squared, 2 * rise)))
    return float(np.fmin(p, 1))
