"""Focused intervals, which need no build."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_rui.core.errors import warn
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.models.quantities import all_named
from sbi_rui.models.regression import Regression
from sbi_rui.search.ends import Search
from sbi_rui.search.exact import Exact
from sbi_rui.search.projection import Projection, project
from sbi_rui.search.terrain import Effort, Terrain
from sbi_rui.sets.exploration import unsettled_doubts
from sbi_rui.sets.quantities import searchable
from sbi_rui.sharp.making import guard_of
from sbi_rui.sharp.tests import FocusedTest, SharpTest
from sbi_rui.splitting.base import ModelTest

__all__ = ["confint", "focused_interval"]

_SEEDS_A_PARAMETER = 40  # θ tried around the fit, whose members give the search the slab's shape


def confint(test: ModelTest, quantities: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
    """A focused interval for each quantity: `estimate`, `lower`, `upper` and `at_edge`.

    Each holds by itself, with confidence 1 − α, and not together with the others. In a regular
    model it is about a tenth wider than the sandwich interval. `estimate` is the fit to all rows.

    Args:
        test: From `sharp_test` or `split_test`.
        quantities: What `focus` takes; one, a list, or a dict by name. By default the parameters,
            or for a mixture, quantities that need no labels.
        alpha: Each interval has confidence 1 − α.
    """
    guard = guard_of(test)
    sharp = test if type(test) is SharpTest else SharpTest(guard)
    boundary, asked = sharp.boundary(alpha), all_named(quantities, guard.model, guard.space)
    found, doubts = {}, list(sharp.warnings)
    with one_thread():
        for quantity in asked:
            focused = FocusedTest(guard, quantity)
            focused.fits = sharp.fits
            found[quantity.name], own = focused_interval(focused, boundary)
            doubts += focused.warnings + own
    for text in dict.fromkeys(doubts + unsettled_doubts(found)):
        warn(text)
    columns = {
        "estimate": [float(quantity.function(sharp.estimate[None])[0]) for quantity in asked],
        "lower": [projection.lower for projection in found.values()],
        "upper": [projection.upper for projection in found.values()],
        "at_edge": [projection.at_edge for projection in found.values()],
    }
    return pd.DataFrame(columns, index=pd.Index(list(found), name="quantity"))


def _effort(test: FocusedTest) -> Effort:
    """Under `kl` an identified model's loss has no other basin, and so no other island."""
    identified = isinstance(test.model, Regression) or test.model.width == 1
    scouts = not identified or test.divergence.name != "kl"
    return replace(Effort.for_cost(test.cost or 1), scouts=scouts)


def focused_interval(test: FocusedTest, boundary: float) -> tuple[Projection, list[str]]:
    """The range of the test's quantity over its set, with any gaps filled, and doubts about it."""
    rng = generator(0, "confint")
    doubts: list[str] = []
    seeds = test.around_fit(_SEEDS_A_PARAMETER * (len(test.space.names) + 2), rng)
    test = test.within(test.space.including(np.vstack([test.hints, test.relabelled(test.hints)])))
    exact = Exact(test)
    known = np.vstack([seeds, test.space.points])
    known = known[exact(known) <= boundary]
    terrain = Terrain(exact, boundary, known, _effort(test), seed=0)
    search = Search(terrain, known, rng)
    quantity = searchable(test.quantity, test, boundary, doubts.append)
    (found,) = project(search, [quantity], pieces=False)
    if not found.pieces:
        doubts.append(
            f"None found: no search reached a member of the set for {test.quantity.name}."
        )
    return found, doubts + test.doubts(search.members, boundary)
