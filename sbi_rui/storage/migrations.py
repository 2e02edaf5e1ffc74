"""Opening files of earlier formats under the rules that they were built with.

Up to format 3 a split test had no floor under its p-value where events are rare.

In format 2 the guard of a sharp or focused test was a split test, and the digest of the data told
0 from −0.

Format 1 had no ceiling on `kl` terms, no floor from rounding, and no summaries in a fingerprint of
several variables. Its checkpoints kept the window only as text, and the pilots only among the
labels.
"""

import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from sbi_rui.core.archive import FORMAT_VERSION
from sbi_rui.core.arrays import Array
from sbi_rui.models.univariate.normal import unrounded
from sbi_rui.protocol import InvertibleTest
from sbi_rui.sharp.guard import FoldTest, SavedGuard
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.spaces import Space
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CombinedTest
from sbi_rui.splitting.enlargement import EnlargedTest
from sbi_rui.splitting.given import Checked
from sbi_rui.splitting.single import SplitTest
from sbi_rui.splitting.split import split_test
from sbi_rui.thresholds import Studentized

__all__ = [
    "FIRST_RULES",
    "FLOORED_SINCE",
    "NO_FLOOR",
    "as_in_format",
    "digests_of",
    "folds_of",
    "guard_in",
    "is_floored",
    "pilots_in_labels",
    "rebuilt",
    "rules_in",
    "rules_of",
    "under_a_split_guard",
    "unsummarised",
    "window_in_text",
    "with_saved_guard",
]

Rule = TypeVar("Rule")

FLOORED_SINCE = 4
NO_FLOOR = (
    "{} was begun in format 3 or earlier, so its p-values have no floor, and may be too small "
    "where events are rare. Delete it to start again under today's rule."
)
FIRST_RULES = (
    "{} was begun in format 1, so it goes on under that format's rules: no ceiling on 'kl' terms, "
    "no floor from rounding, and the fits of that time. Delete it to start again under today's."
)
_SIDE = re.compile(r"(?:in \[([^\s,]+), ([^\s,]+)\]|= ([^\s,}]+))(?=, |\})")


def rules_of(manifest: Mapping[str, Any]) -> int:
    """The format in which a build was begun. Before 4, a checkpoint said only if that was 1."""
    return 1 if manifest.get("first_rules") else manifest.get("rules", manifest["version"])


def rules_in(test: InvertibleTest) -> int:
    """The last format with this test's rule for rare events, should it be passed again anew."""
    lacks_it = any(getattr(fold.threshold, "floor", None) is False for fold in folds_of(test))
    return FLOORED_SINCE - 1 if lacks_it else FORMAT_VERSION


def as_in_format(version: int, threshold: Rule) -> Rule:
    """The rule without what later formats have added to it."""
    if version >= FLOORED_SINCE or not isinstance(threshold, Studentized):
        return threshold
    ceiling = None if version == 1 else threshold.ceiling
    return cast(Rule, replace(threshold, ceiling=ceiling, floor=False))


def is_floored(test: InvertibleTest) -> bool:
    """Whether formats before 4 gave this test other scores."""
    return any(fold.has_floor for fold in folds_of(getattr(test, "base", test)))


def guard_in(test: InvertibleTest) -> FoldTest | None:
    guard = test.guard if isinstance(test, SharpTest) else test
    return guard if isinstance(guard, FoldTest) else None


def with_saved_guard(test: InvertibleTest, fitted: list[Array]) -> InvertibleTest:
    """With the guard that a file's `fitted` arrays describe. Format 2 has none."""
    if not fitted:
        return under_a_split_guard(test)
    if (guard := guard_in(test)) is None or not isinstance(test, SharpTest):
        return test
    return test.with_guard(guard.restored(SavedGuard.of(fitted)))


def under_a_split_guard(test: InvertibleTest) -> InvertibleTest:
    """A sharp or focused test as format 2 made it: guarded by the split test that it came from, or
    else by one of the same rows and seed."""
    if (guard := guard_in(test)) is None or not isinstance(test, SharpTest):
        return test
    if isinstance(origin := guard.origin, Checked):
        options: dict[str, Any] = {
            "counts": origin.frequencies,
            "groups": origin.codes,
            "seed": guard.seed,
        }
        data = guard.model.present(origin.rows)
        origin = split_test(data, guard.model, divergence=guard.divergence, **options)
    return test if origin is None else test.with_guard(copy.copy(origin))


def digests_of(test: InvertibleTest) -> Iterator[str]:
    """Today's, and those that format 2 gave on one processor or another."""
    yield test.description.digest()
    if isinstance(test, ModelTest):
        sample = test.all_rows
        for rows in (sample.rows, np.where(sample.rows == 0, -sample.rows, sample.rows)):
            yield replace(sample, rows=rows).checksum()


def folds_of(test: InvertibleTest) -> list[SplitTest]:
    """The single splits of which a test is made."""
    if isinstance(test, SharpTest):
        return folds_of(test.guard)
    if isinstance(test, CombinedTest):
        return [fold for part in test.parts for fold in folds_of(part)]
    return [test] if type(test) is SplitTest else []


def rebuilt(test: InvertibleTest, pilots: Mapping[int, Array], version: int) -> Any:
    """The test with other pilots, by the `id` of each fold, and under the rules of that format."""
    if isinstance(test, SharpTest) and guard_in(test) is None:
        return test.with_guard(rebuilt(test.guard, pilots, version))
    if isinstance(test, CombinedTest):
        return type(test)([rebuilt(part, pilots, version) for part in test.parts])
    if isinstance(test, EnlargedTest):
        base = rebuilt(test.base, pilots, version)
        return EnlargedTest(base, test.centres, test.radius, test.epsilon, test.only_alpha or 0)
    if type(test) is not SplitTest:
        return test
    return SplitTest(
        unrounded(test.model) if version == 1 else test.model,
        test.test_rows,
        pilots.get(id(test), test.pilot) if test.fitted else test.pilot,
        divergence=test.divergence,
        threshold=as_in_format(version, test.threshold),
        counts=test.test_counts,
        groups=test.test_groups,
        pilot_rows=test.pilot_sample,
        seed=test.seed,
    )


def pilots_in_labels(test: InvertibleTest, theta: Array) -> dict[int, Array]:
    """A build's first labels are its test's hints, which hold most pilots in a known order."""
    if len(test.space.points):  # single points were left out of the labels
        return {}
    layout = _hint_layout(test)
    return {id(fold): row for fold, row in zip(layout, theta, strict=False) if fold is not None}


def _hint_layout(test: Any) -> list[SplitTest | None]:
    """For each hint of format 1, the fold whose pilot it is; None for a fit to test rows."""
    if isinstance(test, CombinedTest):
        later = [folds_of(part)[0] for part in test.parts[2:]]
        return [*_hint_layout(test.parts[0]), *_hint_layout(test.parts[1]), *later]
    return [test, *[None] * len(test.space.cells)] if type(test) is SplitTest else []


def window_in_text(text: str, space: Space, theta: Array) -> Space | None:
    """`space` with the window that `text` prints to six digits; None if it is another model's."""
    sides = [[float(side[2] or side[k]) for k in (0, 1)] for side in _SIDE.findall(text)]
    if len(sides) != len(space.cells) * len(space.names) or theta.shape[1] != len(space.names):
        return None
    cells = []
    for cell, ends in zip(space.cells, np.reshape(sides, (len(space.cells), -1, 2)), strict=True):
        window, is_open = np.array([cell.lower, cell.upper]), cell.open_sides
        if not np.allclose(ends.T[~is_open], window[~is_open], rtol=1e-5, atol=0):
            return None
        held = theta[cell.holds(theta, beyond_window=True)]  # rounding must not cut off a label
        lower, upper = np.vstack([ends.T, held]).min(axis=0), np.vstack([ends.T, held]).max(axis=0)
        lower, upper = np.where(is_open, [lower, upper], window)
        cells.append(replace(cell, lower=lower, upper=upper))
    return Space(space.names, cells)


def unsummarised(test: InvertibleTest) -> InvertibleTest:
    """The test with a fingerprint that never reads the test rows in full, as in format 1."""
    if isinstance(test, ModelTest):
        test = copy.copy(test)
        test.is_summarised = False
    return test
