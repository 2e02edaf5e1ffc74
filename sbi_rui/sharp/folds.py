"""Dealing the rows, or whole groups, into folds."""

from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.fitting.moments import Part
from sbi_rui.models import Sample
from sbi_rui.models.groups import Groups

__all__ = ["Folds", "in_folds"]

# With two folds, a rival is too poor to reject a poor fit. With ten, ties are rejected too often.
_COUNT = 5


@dataclass(frozen=True, eq=False)
class Folds:
    """Entry k puts `count[k]` individuals with the distinct row `row[k]` into the fold `fold[k]`.

    For rows in groups, the entries are those of the sample's `groups`.
    """

    row: Array
    count: Array
    fold: Array

    @classmethod
    def dealt(cls, sample: Sample) -> "Folds":
        """The deal is the same under every seed, and in whatever order the rows were given."""
        rng = generator(0, "guard's folds")
        if (groups := sample.groups) is not None:
            contents = [
                np.bincount(groups.group, groups.count * groups.row**k) for k in (0.0, 1.0, 2.0)
            ]
            fold = np.empty(len(groups), np.int64)
            fold[np.lexsort(contents)] = rng.permutation(len(groups)) % _COUNT
            return cls(groups.row, groups.count, fold[groups.group])
        left = sample.counts.astype(np.int64)
        table = []
        for k in range(_COUNT):
            size = int(left.sum()) // (_COUNT - k)
            table.append(rng.multivariate_hypergeometric(left, size, method="marginals"))
            left = left - table[-1]
        row, fold = np.nonzero(np.transpose(table))
        return cls(row, np.array(table)[fold, row], np.unique(fold, return_inverse=True)[1])

    def others(self, sample: Sample) -> list[Sample]:
        """For each fold, the rows of all the others."""
        complements = []
        for k in range(self.fold.max() + 1):
            counts = np.bincount(self.row, self.count * (self.fold != k), len(sample.rows))
            complements.append(Sample(sample.rows, counts.astype(np.int64)).where(counts > 0))
        return complements

    def groups(self, sample: Sample) -> Groups | None:
        """Of the entries."""
        if sample.groups is None:
            return None
        return Groups(sample.groups.group, np.arange(len(self.row)), self.count)


def in_folds(sample: Sample, folds: int, rng: np.random.Generator) -> list[Part]:
    """The individuals, or else whole groups, dealt at random into so many parts."""
    rows, counts, codes = sample.untallied()
    if codes is None:
        dealt = rng.multinomial(counts, np.full(folds, 1 / folds)).T
        parts = [
            Sample(rows[fold_counts > 0], fold_counts[fold_counts > 0])
            for fold_counts in dealt
            if fold_counts.any()
        ]
    else:
        fold = rng.permutation(codes.max() + 1)[codes] % folds
        parts = [Sample.tally(rows, counts * (fold == k), codes) for k in np.unique(fold)]
    return [Part.of(part, sample.size) for part in parts]
