"""Splitting data at random, fitting the pilots and assembling the test."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, overload

import numpy as np

from sbi_rui.core import limits
from sbi_rui.core.arrays import Array, fraction, whole
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import MMD, Divergence
from sbi_rui.divergences.summaries import SummaryDistance
from sbi_rui.fitting.kinds import bound
from sbi_rui.fitting.pilot import admitting, fit_pilots
from sbi_rui.models import Model, Sample, Simulator
from sbi_rui.models.base import as_model
from sbi_rui.models.groups import as_codes
from sbi_rui.models.sample import as_frequencies
from sbi_rui.simulation.making import FOR_A_SPLIT, emulated
from sbi_rui.simulation.runs import Running
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CrossfitTest, VoteTest
from sbi_rui.splitting.given import Given, unpacked
from sbi_rui.splitting.pairing import pair, require_groups, require_support
from sbi_rui.splitting.single import SplitTest
from sbi_rui.thresholds import Threshold

__all__ = ["DEFAULTS", "independent_units", "read_rows", "split_test", "split_tests"]


@overload
def split_test(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence | None = ...,
    threshold: str | Threshold = ...,
    counts: Any = ...,
    groups: Any = ...,
    test_fraction: float = ...,
    crossfit: Literal[False] = ...,
    splits: Literal[1] = ...,
    pilot: Callable[[Any], Any] | None = ...,
    seed: int = ...,
) -> SplitTest: ...
@overload
def split_test(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence | None = ...,
    threshold: str | Threshold = ...,
    counts: Any = ...,
    groups: Any = ...,
    test_fraction: float = ...,
    crossfit: bool = ...,
    splits: int = ...,
    pilot: Callable[[Any], Any] | None = ...,
    seed: int = ...,
) -> ModelTest: ...
def split_test(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence | None = None,
    threshold: str | Threshold = "studentized",
    counts: Any = None,
    groups: Any = None,
    test_fraction: float = 0.5,
    crossfit: bool = False,
    splits: int = 1,
    pilot: Callable[[Any], Any] | None = None,
    seed: int = 0,
) -> ModelTest:
    """Split the data at random, fit a pilot on one part, and test each θ against it on the other.

    Args:
        data: The rows. For a regression, `(X, y)`, or one DataFrame if it has a formula.
        model: The family of distributions. It need not hold the truth.
        divergence: What "closest" means, and so what is covered: a name or an object. By
            default it is "kl", or for a `Simulator`, "summaries", which learns from the pilot rows.
        threshold: The rule that turns terms into a p-value: a name or an object.
        counts: Each row's frequency, or a column's name. A table is split by individuals.
        groups: Each row's label, or a column's name. Rows with the same label need not be
            independent, and stay together in the split.
        test_fraction: The share of the rows, or of the groups, that is tested.
        crossfit: Also swap the two parts, and pool the two folds.
        splits: Take a majority vote over this many random splits.
        pilot: A function from the pilot rows to a θ inside the model, in place of the built-in fit.
        seed: Decides the split and the pilot's starts.
    """
    given = unpacked(as_model(model), data, counts, groups)
    return split_tests(
        [data],
        bound(model, given.data, given.counts, is_whole=True),
        [seed],
        divergence=divergence,
        threshold=threshold,
        counts=counts,
        groups=groups,
        test_fraction=test_fraction,
        crossfit=crossfit,
        splits=splits,
        pilot=pilot,
    )[0]


DEFAULTS = {  # of the settings that several data sets can share
    name: parameter.default
    for name, parameter in inspect.signature(split_test).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "seed"
}


@dataclass
class _Part:
    rows: Array
    counts: Array | None
    codes: Array | None = None  # of the groups

    def where(self, kept: Array) -> "_Part":
        counts, codes = (
            None if column is None else column[kept] for column in (self.counts, self.codes)
        )
        return _Part(self.rows[kept], counts, codes)


@dataclass
class _Fold:
    pilot_part: _Part
    test_part: _Part
    seed: int

    def __post_init__(self) -> None:
        part = self.pilot_part
        self.pilot_sample = Sample.tally(part.rows, part.counts, part.codes)


@dataclass
class _Recipe:
    """The checked settings of `split_test`."""

    model: Model
    divergence: Any
    threshold: Any
    counts: Any
    groups: Any
    test_fraction: float
    crossfit: bool
    splits: int
    pilot: Callable[[Any], Any] | None

    def __post_init__(self) -> None:
        self.divergence, self.threshold = pair(self.model, self.divergence, self.threshold)
        if self.groups is not None:
            require_groups(self.threshold)
        self.test_fraction = fraction(self.test_fraction, "test_fraction")
        self.splits = whole(self.splits, "splits")
        limits.refuse_above(limits.MAX_SPLITS, self.splits, "splits")
        if self.pilot is not None and not callable(self.pilot):
            raise InputError(
                "pilot must be a function of the pilot rows. For a fixed θ, use SplitTest."
            )
        combined = self.crossfit or self.splits > 1
        if combined and isinstance(self.divergence, MMD) and self.divergence.bandwidth is None:
            raise InputError(
                "Combining splits needs one bandwidth for them all, because it defines the target. "
                "Give it, as in MMD(bandwidth=1.0)."
            )


def split_tests(
    datasets: Sequence[Any], model: Model, seeds: Sequence[int], **settings: Any
) -> list[ModelTest]:
    """`split_test` for several data sets of one layout, with all their pilots fitted together."""
    recipe = _Recipe(as_model(model), **DEFAULTS | settings)
    given = [unpacked(model, data, recipe.counts, recipe.groups) for data in datasets]
    model = recipe.model = bound(model, given[0].data, given[0].counts)
    pairs = zip(given, seeds, strict=True)
    folds = [fold for data, seed in pairs for fold in _folds(recipe, data, seed)]
    pilots = None
    if recipe.pilot is not None:
        pilots = [recipe.pilot(model.present(_expanded(fold.pilot_part))) for fold in folds]
        model = admitting(model, pilots, folds[0].pilot_sample)  # one model for every fold
    if isinstance(model, Simulator) and isinstance(recipe.divergence, SummaryDistance):
        if len(datasets) > 1:
            return [
                split_tests([d], model, [s], **settings)[0]
                for d, s in zip(datasets, seeds, strict=True)
            ]
        model, folds = _emulated(model, given[0].data, folds, seeds[0])
    pilots = pilots or _fit(model, recipe.divergence, folds)
    tests: list[Any] = [
        SplitTest(
            model,
            model.present(fold.test_part.rows),
            theta,
            divergence=recipe.divergence,
            threshold=recipe.threshold,
            counts=fold.test_part.counts,
            groups=fold.test_part.codes,
            pilot_rows=fold.pilot_sample,
            seed=fold.seed,
        )
        for fold, theta in zip(folds, pilots, strict=True)
    ]
    for test in tests:
        test.fitted = recipe.pilot is None
    for combine, group in ((CrossfitTest, 2 if recipe.crossfit else 1), (VoteTest, recipe.splits)):
        if group > 1:
            tests = [combine(tests[at : at + group]) for at in range(0, len(tests), group)]
    return tests


def _emulated(
    simulator: Simulator, data: Any, folds: list[_Fold], seed: int
) -> tuple[Model, list[_Fold]]:
    """It learns from the first pilot part, and the rows become its summaries."""
    if len(folds) > 1 and simulator.summaries is None:
        raise InputError(
            "Combining splits needs summaries that none of their rows has shaped, because those "
            "define the target. Learn them first, with learn_summaries(simulator)."
        )
    model = emulated(
        simulator, folds[0].pilot_sample, np.shape(data)[1:], Running(seed), FOR_A_SPLIT
    )

    def summarised(part: _Part) -> _Part:
        return replace(part, rows=model.summarised(part.rows))

    return model, [_Fold(summarised(f.pilot_part), summarised(f.test_part), f.seed) for f in folds]


def read_rows(
    model: Model, divergence: Divergence, given: Given
) -> tuple[Array, Array | None, Array | None]:
    """The checked rows, their frequencies, and the numbers of their groups."""
    rows = model.read(given.data)
    require_support(divergence, rows)
    return rows, as_frequencies(given.counts, len(rows)), as_codes(given.groups, len(rows))


def independent_units(rows: int, frequencies: Array | None, codes: Array | None) -> tuple[int, str]:
    """How many there are, and what they are."""
    if codes is None:
        return rows if frequencies is None else int(frequencies.sum()), "rows"
    return len(np.unique(codes if frequencies is None else codes[frequencies > 0])), "groups"


def _folds(recipe: _Recipe, given: Given, seed: int) -> list[_Fold]:
    """One for each split of one data set, or two under crossfit."""
    rows, frequencies, codes = read_rows(recipe.model, recipe.divergence, given)
    size, unit = independent_units(len(rows), frequencies, codes)
    tested = round(size * recipe.test_fraction)
    if min(tested, size - tested) < limits.MIN_ROWS // 2:
        raise InputError(
            f"Too few {unit}: {size} with test_fraction={recipe.test_fraction:g} leave "
            f"{size - tested} for the pilot and {tested} for the test, and each needs "
            f"{limits.MIN_ROWS // 2}."
        )
    whole_data = _Part(recipe.model.prepare(rows, frequencies), frequencies, codes)
    if codes is not None and frequencies is not None:
        whole_data = whole_data.where(frequencies > 0)
    folds = []
    for k in range(recipe.splits):
        rng = generator(seed, "split", k)
        pilot_part, test_part = _divide(whole_data, tested, rng)
        folds.append(_Fold(pilot_part, test_part, int(rng.integers(2**62))))
        if recipe.crossfit:
            folds.append(_Fold(test_part, pilot_part, int(rng.integers(2**62))))
    return folds


def _divide(data: _Part, tested: int, rng: np.random.Generator) -> tuple[_Part, _Part]:
    """The pilot part and the test part, which has so many individuals, or else groups."""
    if data.codes is not None:
        is_tested = np.isin(data.codes, rng.permutation(np.unique(data.codes))[:tested])
        return data.where(~is_tested), data.where(is_tested)
    if data.counts is None:
        rows = data.rows[rng.permutation(len(data.rows))]
        return _Part(rows[tested:], None), _Part(rows[:tested], None)
    table = Sample.tally(data.rows, data.counts)
    drawn = rng.multivariate_hypergeometric(table.counts, tested, method="marginals")
    pilot, test = (_Part(table.rows[n > 0], n[n > 0]) for n in (table.counts - drawn, drawn))
    return pilot, test


def _fit(model: Model, divergence: Divergence, folds: list[_Fold]) -> list[Array]:
    samples, seeds = [fold.pilot_sample for fold in folds], [fold.seed for fold in folds]
    if not isinstance(divergence, MMD):
        return fit_pilots(model, divergence, samples, seeds)
    pilots = []
    for sample, seed in zip(samples, seeds, strict=True):
        bandwidth = divergence.settled(model, sample, seed).bandwidth
        apart = MMD(bandwidth).settled(model, sample, seed + 1)  # a simulator's other stream
        pilots += fit_pilots(model, apart, [sample], [seed])
    return pilots


def _expanded(part: _Part) -> Array:
    if part.counts is None:
        return part.rows.copy()
    limits.refuse_above(limits.MAX_ROWS, part.counts.sum(), "The number of rows for your pilot")
    return part.rows.repeat(part.counts, axis=0)
