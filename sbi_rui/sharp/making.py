"""Making the sharp and focused tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import whole
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.divergences import Divergence, divergence_for
from sbi_rui.fitting.certified import require_sized
from sbi_rui.fitting.kinds import bound
from sbi_rui.fitting.local_fits import LocalFits
from sbi_rui.models import Model, Sample
from sbi_rui.models.base import as_model
from sbi_rui.models.custom.simulator import IN_BLOCKS, Simulator
from sbi_rui.models.quantities.named import named
from sbi_rui.sharp.conditions import require_loss, require_sharpenable
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.sharp.guard import FoldTest
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.simulation.making import FOR_A_SPLIT, emulated
from sbi_rui.simulation.runs import Running
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CombinedTest
from sbi_rui.splitting.given import Checked, Given, unpacked
from sbi_rui.splitting.single import SplitTest
from sbi_rui.splitting.split import independent_units, read_rows
from sbi_rui.thresholds import Studentized

__all__ = [
    "all_sharpened",
    "as_sharp",
    "focus",
    "guard_of",
    "local_fits_of",
    "local_fits_to",
    "sharp_test",
    "sharpened",
]


def sharp_test(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence | None = None,
    counts: Any = None,
    groups: Any = None,
    seed: int = 0,
) -> SharpTest:
    """Test each θ on all the rows, against every small step that the model allows.

    It has the target of `split_test`, and a set that is about half as wide. It is this project's
    test and not the paper's, and rests on a large-sample argument and on simulation.

    Args:
        data: The rows. For a regression, `(X, y)`, or one DataFrame if it has a formula.
        model: A family with a density that is smooth in θ. It need not hold the truth.
        divergence: "kl", "density_power" or "l2", by name or as an object. By default it is
            "kl", or for a `Simulator`, "summaries".
        counts: Each row's frequency, or a column's name.
        groups: Each row's label, or a column's name. Rows with one label need not be independent.
        seed: Decides the starts of the guard's fits, which seldom decide anything; and any
            simulations.
    """
    seed, given = whole(seed, "seed", 0), unpacked(as_model(model), data, counts, groups)
    require_sized(model)
    fits, rows = local_fits_to(model, given, divergence, Running(seed), FOR_A_SPLIT)
    return SharpTest(FoldTest(fits, Studentized(), seed, origin=rows))


def local_fits_to(
    model: Model, given: Given, divergence: str | Divergence | None, how: Running, reach: float
) -> tuple[LocalFits, Checked]:
    """And a copy of the rows. `how` and `reach` serve a simulator."""
    loss = require_loss(divergence_for(model, divergence), model)
    model = bound(model, given.data, given.counts, is_whole=True)
    loss.check(model)
    rows, frequencies, codes = read_rows(model, loss, given)
    size, unit = independent_units(len(rows), frequencies, codes)
    if size < limits.MIN_ROWS:
        advice = f" {IN_BLOCKS}" if isinstance(model, Simulator) else ""
        raise InputError(f"Too few {unit}: {size}, and it takes {limits.MIN_ROWS}.{advice}")
    if isinstance(model, Simulator):
        model = emulated(
            model, Sample.tally(rows, frequencies, codes), np.shape(given.data)[1:], how, reach
        )
        rows = model.summarised(rows)
    sample = Sample.tally(model.prepare(rows, frequencies), frequencies, codes)
    return LocalFits(model, loss, sample), Checked(rows.copy(), frequencies, codes)


def focus(test: ModelTest, quantity: Any) -> FocusedTest:
    """The test whose set gives one quantity's focused interval. `confint` finds that interval.

    Args:
        test: From `sharp_test` or `split_test`.
        quantity: A parameter's name, "mean", "median", a `Probability`, a `Quantile`, a name such
            as "sorted_mean_1", or a function from a (B, P) tensor to (B,).
    """
    guard = guard_of(test)
    return FocusedTest(guard, named(quantity, guard.model, guard.space))


def sharpened(test: ModelTest, method: Any, quantity: Any = None) -> ModelTest:
    """What a `method` makes of a split test."""
    if method not in ("split", "sharp"):
        raise unknown_name("method", method, ("split", "sharp"))
    if method == "split" and quantity is None:
        return test
    sharp = as_sharp(test)
    return sharp if quantity is None else focus(sharp, quantity)


def all_sharpened(tests: Sequence[ModelTest], method: Any, quantity: Any = None) -> list[ModelTest]:
    """Each of a study's tests `sharpened`, with all their guards' rivals fitted in one batch."""
    made = [sharpened(test, method, quantity) for test in tests]
    guards = [test.guard for test in made if isinstance(test, SharpTest)]
    FoldTest.fit_rivals([guard for guard in guards if isinstance(guard, FoldTest)])
    return made


def as_sharp(test: Any) -> SharpTest:
    """The sharp test on the same data and model. One that has a guard keeps it."""
    guard = guard_of(test)
    return test if type(test) is SharpTest else SharpTest(guard)


def local_fits_of(test: Any) -> LocalFits:
    """To all the rows of a test that the sharp tests can serve."""
    guard = guard_of(test)
    guard = guard if isinstance(guard, FoldTest) else guard_of(guard)
    assert isinstance(guard, FoldTest)
    require_sharpenable(guard)
    return guard.local_fits


def guard_of(test: Any) -> ModelTest:
    if isinstance(test, ModelTest):
        test.require_unchanged()
    if isinstance(test, SharpTest | FoldTest):
        return test.guard if isinstance(test, SharpTest) else test
    if not isinstance(test, SplitTest | CombinedTest):
        raise InputError(f"This needs a test from sharp_test or split_test, not {test!r}.")
    first: Any = test
    while isinstance(first, CombinedTest):
        first = first.parts[0]
    rule = test.threshold
    rule = replace(rule, jitter=False) if isinstance(rule, Studentized) else Studentized()
    fits = LocalFits(test.model, require_sharpenable(test), test.all_rows)
    return FoldTest(fits, rule, first.seed, origin=test)
