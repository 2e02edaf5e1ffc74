"""How many components a fitted mixture needs, by z on all the rows."""

import numpy as np
import pandas as pd

from sbi_rui.core.errors import InputError
from sbi_rui.core.threads import one_thread
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.models import Model
from sbi_rui.models.components import Nested
from sbi_rui.profile.cuts import Cut, directions_for
from sbi_rui.profile.statistic import Evidence, evidence_of
from sbi_rui.results.fitted import Fitted
from sbi_rui.splitting.counting import ComponentCount

__all__ = ["components_of"]


def components_of(fitted: Fitted, alpha: float) -> ComponentCount:
    """Each spare component may gain by chance, so the cut pays for all that a smaller fit lacks."""
    model = fitted.model
    if not (smaller := model.smaller_mixtures() if isinstance(model, Nested) else []):
        raise InputError(
            f"count_components needs a built-in mixture of 2 or more components, not {model!r}."
        )
    most = in_use = len(smaller) + 1
    if fitted.certified is not None and fitted.certified.used + 1 < most:  # no more could gain
        in_use = fitted.certified.used + 1
        fitted = Fitted(LocalFits(smaller[in_use - 1], fitted.divergence, fitted.sample))
    weak, p_values = fitted.counted.weak or 0, [0.0]
    for count, fewer in enumerate(smaller, 1):
        cut = Cut(directions=directions_for(weak * (in_use - count)))
        # A family holds the one before, so it fits no worse.
        p_values.append(
            1.0
            if p_values[-1] == 1 or count >= in_use
            else max(p_values[-1], cut.p_value(_z(fitted, fewer)))
        )
    by_count = pd.Series(p_values[1:], pd.RangeIndex(1, most, name="components"), name="p_value")
    guarantee = (
        f"With probability about {1 - alpha:g} or more, the closest mixture of up to {most} "
        f"components has at least that many, in {fitted.divergence.title}. That rests on "
        "simulation. There may be more, and components need not be real groups: a wrong family can "
        "take several to fit one."
    )
    return ComponentCount(1 + int((by_count < alpha).sum()), by_count, guarantee, fitted.warnings)


def _z(fitted: Fitted, fewer: Model) -> float:
    best, ours = fitted.counted.best.point, fitted.local_fits
    theirs = LocalFits(fewer, fitted.divergence, fitted.sample).with_effort(ours.effort)
    with one_thread(), np.errstate(all="ignore"):
        losses = theirs.loss.values(theirs.minima[0].x[None]) * (theirs.loss.unit / ours.loss.unit)
        rises, studentized = evidence_of(best, losses).T
        evidence = Evidence(rises, studentized, np.array([best.dispersion]))
        return float(fitted.counted.z_of_smaller(evidence)[0])
