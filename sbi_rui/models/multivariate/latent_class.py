"""A mixture of classes, within each of which yes-or-no items are independent."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, RowError
from sbi_rui.models.components import candidate_locations
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.models.offers import Offer
from sbi_rui.models.sample import Sample, as_rows, refuse_rows
from sbi_rui.spaces import Window

__all__ = ["LatentClass"]

_INSIDE = 1e-13  # a probability of 0 or 1 is taken this far inside, where it still has a gradient
_ALL_PATTERNS = 10  # with up to so many items, integrals are exact sums
_NODES = 256  # otherwise, for each class
_GRID = 20  # nodes follow the probabilities rounded to such steps, so that they seldom jump
_SHOWN_ITEMS = 6  # with more, a summary leaves each item's probability to be asked for
# So many rows would have two of the answers, if the items were independent. With fewer, none may by
# chance: the probability is e⁻¹⁰ for each set.
_EXPECTED_TOGETHER = 10


class LatentClass(Mixture):
    """θ = (`weight_1…K`, and for each class its `prob_k_j`: the chance of a yes to item j).

    The data have a row for each person and a column for each item, with 1 for yes and 0 for no.
    """

    discrete = True
    ordered_by = "share of yeses"

    def __init__(self, classes: int = 2) -> None:
        super().__init__(classes, "classes")

    def read(self, data: Any) -> Array:
        with _with_coding_advice():
            rows = super().read(data)
            refuse_rows((rows != 0) & (rows != 1), rows, "has {}.", self.variables)
        return rows

    def bound_to(self, data: Any) -> Self:
        with _with_coding_advice():
            as_rows(data, None)
        return super().bound_to(data)

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        names = np.array(self.variables)
        return [
            f"The items {', '.join(map(repr, names[items].tolist()))} exclude one another: none of "
            f"the {rows} has {answer} for two of them. If they code one question, they break the "
            "model's assumption that items are independent within a class, and the classes may "
            "only repeat that question. Keep just one of them."
            for answer in (1, 0)
            for items in _exclusive_items(sample.rows == answer, sample.counts)
        ]

    @property
    def roles(self) -> list[str]:
        return [f"prob_{{}}_{name}" for name in self.variables]

    @property
    def moment_nodes(self) -> int:  # type: ignore[override]
        items = len(self.variables)
        return 2**items if items <= _ALL_PATTERNS else _NODES * self.width

    def part_windows(self, sample: Sample) -> list[Window]:
        return [Window(0, 1, 0, 1)] * len(self.variables)

    def part_units(self, sample: Sample) -> Array:
        return np.ones(len(self.variables))

    def part_means(self, own: Tensor) -> Tensor:
        return own

    def part_rank(self, own: Tensor) -> Tensor:
        return own.mean(dim=2)

    def features(self, x: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(x[:, :1]), x], dim=1).T.contiguous()

    def part_natural(self, own: Tensor) -> Tensor:
        yes = own.clamp(_INSIDE, 1 - _INSIDE)
        no = torch.log1p(-yes)
        return torch.cat([no.sum(dim=2, keepdim=True), yes.log_().sub_(no)], dim=2)

    def part_fit(self, means: Tensor) -> Tensor:
        return means[..., 1:]

    def _logs(self, own: Tensor, x: Tensor) -> Tensor:
        natural = self.part_natural(own)
        return natural[..., :1] + natural[..., 1:] @ x[:, 0].mT

    def part_gradients(self, own: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        yes = own.clamp(_INSIDE, 1 - _INSIDE)[:, :, None]
        return self._logs(own, x), (x - yes).div_(yes * (1 - yes))

    def part_nodes(self, own: Tensor, power: float) -> tuple[Tensor, Tensor]:
        """No answer is rarer among the nodes than one step of the grid, however rare it is."""
        if (items := own.shape[2]) <= _ALL_PATTERNS:
            patterns = own.new_tensor(_patterns(items))
            return patterns[None], own.new_ones(len(own), len(patterns))
        rounded = (own.logit(_INSIDE).mul_(power).sigmoid_() * _GRID).round().clamp(
            1, _GRID - 1
        ) / _GRID
        nodes = (own.new_tensor(_uniform_nodes(items)) < rounded[:, :, None]).flatten(1, 2).to(own)
        return nodes, self._logs(rounded, nodes[:, None]).logsumexp(dim=1).neg_().exp_() / _NODES

    def part_overlaps(self, own: Tensor) -> Tensor:
        first, second = own[:, :, None], own[:, None]
        return (first * second + (1 - first) * (1 - second)).prod(dim=3)

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """Half a yes and half a no join each class, so that no answer is called impossible."""
        weights, probs = fit[: self.width, None], fit[self.width :].reshape(self.width, -1)
        rows = weights * sample.size
        return np.r_[weights[:, 0], ((rows * probs + 0.5) / (rows + 1)).ravel()]

    def trimmed(self, sample: Sample) -> Sample:
        return sample

    def part_candidates(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Anywhere between one row's own answers and chance."""
        pull = rng.uniform(-0.3, 1.3, (count, 1)).clip(0, 1)
        return pull * candidate_locations(sample, count, rng) + (1 - pull) * rng.random(
            (count, len(self.roles))
        )

    def part_offers(self) -> dict[str, Offer]:
        found, few = (
            {"sorted_mean_{}": Offer(self.part_rank, (0, 1))},
            len(self.roles) <= _SHOWN_ITEMS,
        )
        for j, role in enumerate(self.roles):
            found[f"sorted_{role}"] = Offer(itemgetter((..., j)), (0, 1), few)
        return found


@contextmanager
def _with_coding_advice() -> Iterator[None]:
    advice = "Each item must be 0 or 1, with 1 for yes, so recode any other answers."
    try:
        yield
    except RowError as error:
        raise RowError(error.row, f"{error.problem} {advice}") from None
    except InputError as error:
        raise InputError(f"{str(error).rstrip('.')}. {advice}") from None


def _exclusive_items(answers: Array, counts: Array) -> list[list[int]]:
    """Sets of items, no two of which ever have the answer together, where chance would not do."""
    together = (answers.T * counts.astype(float)) @ answers
    expected = np.outer(together.diagonal(), together.diagonal()) / counts.sum()
    found, left = [], np.flatnonzero(together.diagonal()).tolist()
    while left:
        items = [left.pop(0)]
        for j in left:
            items += [j] * (not together[j, items].any())
        if np.triu(expected[np.ix_(items, items)], 1).sum() >= _EXPECTED_TOGETHER:
            found.append(items)
            left = [j for j in left if j not in items]
    return found


@cache
def _patterns(items: int) -> Array:
    return np.array(list(itertools.product((0.0, 1.0), repeat=items)))


@cache
def _uniform_nodes(items: int) -> Array:
    return torch.quasirandom.SobolEngine(items, True, 0).draw(_NODES, dtype=torch.float64).numpy()
