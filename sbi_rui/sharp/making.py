"""Making the sharp and focused tests."""

from typing import Any

from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.core.registry import resolve
from sbi_rui.divergences import DIVERGENCES, Divergence
from sbi_rui.models import Model
from sbi_rui.models.base import as_model
from sbi_rui.models.quantities import named
from sbi_rui.sharp.conditions import require_loss
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CombinedTest
from sbi_rui.splitting.single import SplitTest
from sbi_rui.splitting.split import split_test

__all__ = ["as_sharp", "focus", "guard_of", "sharp_test", "sharpened"]


def sharp_test(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence = "kl",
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
        divergence: "kl", "density_power" or "l2", by name or as an object.
        counts: Each row's frequency, or a column's name.
        groups: Each row's label, or a column's name. Rows with one label need not be independent.
        seed: Decides the split of the guard, which seldom decides anything.
    """
    require_loss(resolve("divergence", divergence, DIVERGENCES, "terms", "loss"), as_model(model))
    guard = split_test(data, model, divergence=divergence, counts=counts, groups=groups, seed=seed)
    return SharpTest(guard)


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
    """What a `method` makes of a split test: "split" leaves it, and "sharp" takes it as a guard."""
    if method not in ("split", "sharp"):
        raise unknown_name("method", method, ("split", "sharp"))
    if quantity is not None:
        return focus(test, quantity)
    return SharpTest(test) if method == "sharp" else test


def as_sharp(test: Any) -> SharpTest:
    """The sharp test on the same data, model and guard."""
    return test if type(test) is SharpTest else SharpTest(guard_of(test))


def guard_of(test: Any) -> ModelTest:
    if isinstance(test, SharpTest):
        return test.guard
    if not isinstance(test, SplitTest | CombinedTest):
        raise InputError(f"This needs a test from sharp_test or split_test, not {test!r}.")
    return test
