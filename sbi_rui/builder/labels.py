"""The record of the exact tests that a build has run."""

from dataclasses import dataclass, fields

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Labels"]


@dataclass(frozen=True)
class Labels:
    """Tested θ, with each one's exact score and round, and whether training must not see it."""

    theta: Array
    score: Array
    round: Array
    held_out: Array

    @classmethod
    def none(cls, width: int) -> "Labels":
        return cls(np.empty((0, width)), np.empty(0), np.empty(0, int), np.empty(0, bool))

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, which: Array) -> "Labels":
        return Labels(*(array[which] for array in self.arrays().values()))

    def __add__(self, other: "Labels") -> "Labels":
        pairs = zip(self.arrays().values(), other.arrays().values(), strict=True)
        return Labels(*map(np.concatenate, pairs))
