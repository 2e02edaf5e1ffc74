"""An interval for each quantity by itself, which needs no build."""

from typing import Any

import pandas as pd

from sbi_rui.core.arrays import fraction, positive
from sbi_rui.core.errors import unknown_name, warn
from sbi_rui.core.progress import showing
from sbi_rui.models.quantities.named import all_named
from sbi_rui.results.exploration import diagnostics_of_ends
from sbi_rui.results.fitted import Fitted
from sbi_rui.results.focusing import Focusing
from sbi_rui.results.quantities import estimates_of, table_of
from sbi_rui.results.slabs import slabs_of
from sbi_rui.sharp.making import as_sharp, local_fits_of
from sbi_rui.splitting.base import ModelTest

__all__ = ["confint"]

_BASES = "auto", "projection"


def confint(
    test: ModelTest,
    quantities: Any = None,
    *,
    alpha: float = 0.05,
    basis: str = "auto",
    effort: float = 1.0,
    progress: bool = True,
) -> pd.DataFrame:
    """A focused interval for each quantity: `estimate`, `lower`, `upper` and `at_edge`.

    Each holds by itself, with confidence 1 − α, and not together with the others. In a regular
    model it is about a tenth wider than the sandwich interval. `estimate` is the fit to all rows.
    `fit` gives the same intervals, with p-values and the basis of each.

    Args:
        test: From `sharp_test` or `split_test`.
        quantities: What `focus` takes; one, a list, or a dict by name. By default the parameters,
            or for a mixture, quantities that need no labels.
        alpha: Each interval has confidence 1 − α.
        basis: "auto" takes the profile interval, as `fit` does. "projection" takes the
            quantity's range over the set of `focus`, which is slower and mostly wider.
        effort: Scales every search, for local fits and for ends.
        progress: Whether to count the exact tests on the screen, after a few seconds.
    """
    if basis not in _BASES:
        raise unknown_name("basis", basis, _BASES)
    alpha, effort = fraction(alpha, "alpha"), positive(effort, "effort")
    with showing("focused_intervals", progress):
        if basis == "auto":
            fitted = Fitted(local_fits_of(test).with_effort(effort))
            focusing = Focusing(fitted, asked := fitted.named(quantities), alpha)
            estimates, intervals, diagnostics = (
                focusing.estimates,
                focusing.intervals,
                focusing.diagnostics,
            )
        else:
            sharp = as_sharp(test)
            asked = all_named(quantities, sharp.model, sharp.guard.space)
            slabs, diagnostics = slabs_of(sharp, asked, sharp.boundary(alpha), effort)
            estimates, intervals = estimates_of(asked, sharp), [slab.interval for slab in slabs]
            diagnostics += diagnostics_of_ends(
                {q.name: ends for q, ends in zip(asked, intervals, strict=True)}
            )
    for text in diagnostics:
        warn(text)
    return table_of(asked, intervals, estimates)
