"""A mixture of classes, within each of which the answers to some items are independent."""

import copy
import itertools
from collections.abc import Mapping
from functools import cache
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.models.components import candidate_locations
from sbi_rui.models.functionals import Functional
from sbi_rui.models.multivariate.items import MISSING, Items
from sbi_rui.models.multivariate.mixture import Clusters, Mixture
from sbi_rui.models.sample import Sample
from sbi_rui.models.tags import Divergences
from sbi_rui.spaces import Box, Product, Simplex, Space, Window

__all__ = ["LatentClass"]

_INSIDE = 1e-13  # a probability of 0 or 1 is taken this far inside, where it still has a gradient
_ALL_PATTERNS = 1024  # with up to so many, integrals are exact sums
_NODES = 256  # otherwise, for each class
_GRID = 20  # nodes follow the probabilities rounded to such steps, so that they seldom jump
_SHOWN = 6  # chances of a class. With more, a summary leaves each to be asked for.
_CERTAIN = 1e-6  # a chance within this of 0 or 1


class LatentClass(Mixture):
    """θ = (`weight_1…K`, and for each class k its chances of each item's answers).

    The data have a row for each person and a column for each item. Answers are numbers or words. An
    item of 0s and 1s has one `prob_k_item`, the chance of a 1. Any other item with two answers has
    the chance of its second, and one with more has that of each: `prob_k_item[answer]`.

    A missing answer is left out of its row's likelihood. That assumes that whether it is missing
    depends at most on the answers that were given.
    """

    discrete = True
    items: Items

    def __init__(self, classes: int = 2) -> None:
        super().__init__(classes, "classes")

    @property
    def table_options(self) -> dict[str, Any]:
        return {"items": True}

    def bound_to(self, data: Any, counts: Any = None) -> Self:
        return self if self.variables else self._with_items(Items.of(data))

    def _with_items(self, items: Items) -> Self:
        bound = copy.copy(self)
        bound.items, bound.note = items, items.note
        if items.has_missing:
            bound.divergences = Divergences(("kl",), "some answers are missing")
        return bound.with_variables(items.names)

    def state(self) -> dict[str, Any]:
        further = {"answers": self.items.answers, "has_missing": self.items.has_missing}
        return super().state() | ({} if self.items.is_plain else further)

    def restored(self, state: Mapping[str, Any]) -> Self:
        answers = state.get("answers") or [[0, 1]] * len(state["variables"])
        return self._with_items(Items(state["variables"], answers, state.get("has_missing", False)))

    def read(self, data: Any) -> Array:
        return self.items.codes(data)

    def present(self, rows: Array) -> Any:
        return self.items.table(rows)

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        return self.items.cautions(sample, rows)

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        chances = fits[0, self.width :]
        count = int(((chances < _CERTAIN) | (chances > 1 - _CERTAIN)).sum())
        if not count:
            return []
        return [
            f"At the fit, {count} of the {len(chances)} chances are 0 or 1. They have no usual "
            "interval, and the intervals here allow for that."
        ]

    @property
    def ordered_by(self) -> str:
        return "share of yeses" if self.items.are_yes_or_no else "mean answer"

    @property
    def roles(self) -> list[str]:
        return [f"prob_{{}}_{name}" for name in self.items.labels]

    @property
    def moment_nodes(self) -> int:
        return self.items.patterns if self.items.patterns <= _ALL_PATTERNS else _NODES * self.width

    def part_windows(self, sample: Sample) -> list[Window]:
        return [Window(0, 1, 0, 1)] * len(self.roles)

    def space_for(self, sample: Sample | None) -> Space:
        space = super().space_for(sample)
        if self.items.are_two_each:
            return space
        item_sizes = [len(answers) - (len(answers) == 2) for answers in self.items.answers]
        sizes = [self.width, *item_sizes * self.width]
        blocks = [space.names[a:b] for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]
        item_spaces = [
            Simplex(names) if len(names) > 1 else Box(**{names[0]: (0, 1)}) for names in blocks[1:]
        ]
        return Product(Simplex(self.width), *item_spaces)

    def part_units(self, sample: Sample) -> Array:
        return np.ones(len(self.roles))

    def chances(self, parameters: Tensor) -> Tensor:
        """Of every answer to every item, (B, K, A). An item's are divided by their sum, so that
        each can move alone."""
        maps = self.items.maps
        chances = parameters @ maps.spread + maps.is_implied
        if self.items.are_two_each:
            return chances
        return chances / (chances @ maps.item @ maps.item.T)

    def _kept_inside(self, parameters: Tensor) -> Tensor:
        return self.chances(parameters.clamp(_INSIDE, 1 - _INSIDE))

    def part_means(self, parameters: Tensor) -> Tensor:
        """Each item's answers count from 0 for its first to 1 for its last."""
        if self.items.are_two_each:
            return parameters
        return self.chances(parameters) @ self.items.maps.score

    def part_rank(self, parameters: Tensor) -> Tensor:
        return self.part_means(parameters).mean(dim=2)

    def features(self, x: Tensor) -> Tensor:
        """1, each answer that is not its item's first, and whether each item is missing."""
        later = self.items.given(x)[:, ~self.items.maps.is_first]
        missing = [(x == MISSING).to(x)] if self.items.has_missing else []
        return torch.cat([torch.ones_like(x[:, :1]), later, *missing], dim=1).T.contiguous()

    def part_natural(self, parameters: Tensor) -> Tensor:
        maps = self.items.maps
        logs = self._kept_inside(parameters).log_()
        first = logs[..., maps.is_first]
        later = (logs - first @ maps.item.T)[..., ~maps.is_first]
        missing = [-first] if self.items.has_missing else []
        return torch.cat([first.sum(2, True), later, *missing], dim=2)

    def part_fit(self, means: Tensor) -> Tensor:
        maps = self.items.maps
        shares = means.new_zeros(*means.shape[:2], len(maps.item))
        later = ~maps.is_first
        shares[..., later] = means[..., 1 : 1 + later.sum()]
        answered = 1 - means[..., 1 + later.sum() :] if self.items.has_missing else 1
        shares[..., maps.is_first] = (answered - shares @ maps.item).clamp(min=1e-300)
        return (shares / (shares @ maps.item @ maps.item.T))[..., maps.is_implied == 0]

    def part_gradients(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        maps = self.items.maps
        chances = self._kept_inside(parameters)
        given = self.items.given(x)
        answered = given @ maps.item @ maps.item.T
        logs = chances.log() @ given[:, 0].mT
        return logs, (given / chances[:, :, None] - answered) @ maps.spread.T

    def part_nodes(self, parameters: Tensor, power: float) -> tuple[Tensor, Tensor]:
        """Every item is answered in them, so where answers are missing they overstate a variance.

        No answer is rarer among the nodes than one step of the grid, however rare it is.
        """
        if self.items.patterns <= _ALL_PATTERNS:
            patterns = parameters.new_tensor(_patterns(tuple(map(len, self.items.answers))))
            return patterns[None], parameters.new_ones(len(parameters), len(patterns))
        maps = self.items.maps
        raised = self._kept_inside(parameters) ** power
        same_item = maps.item @ maps.item.T
        rounded = (raised / (raised @ same_item) * _GRID).round().clamp(1, _GRID - 1)
        rounded /= rounded @ same_item
        uniform = parameters.new_tensor(_uniform_nodes(len(self.variables))) @ maps.item.T
        reaches = (uniform < (rounded @ same_item.tril())[:, :, None]) & ~maps.is_first
        nodes = reaches.flatten(1, 2).to(parameters) @ maps.item
        logs = rounded.log() @ self.items.given(nodes).mT
        return nodes, logs.logsumexp(dim=1).neg_().exp_() / _NODES

    def part_overlaps(self, parameters: Tensor) -> Tensor:
        chances = self.chances(parameters)
        return ((chances[:, :, None] * chances[:, None]) @ self.items.maps.item).prod(dim=3)

    def as_pilot(self, sample: Sample, fit: Array) -> Array:
        """Half of each answer joins each class, so that none is called impossible."""
        weights, probs = fit[: self.width, None], fit[self.width :].reshape(self.width, -1)
        rows, answers = weights * sample.size, self.items.answers_by_label
        return np.r_[weights[:, 0], ((rows * probs + 0.5) / (rows + answers / 2)).ravel()]

    def trimmed(self, sample: Sample) -> Sample:
        return sample

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """Anywhere between one row's own answers and chance."""
        pull = rng.uniform(-0.3, 1.3, (count, 1)).clip(0, 1)
        rows = torch.tensor(candidate_locations(sample, count, rng))
        answers = self.items.given(rows)[:, self.items.maps.is_implied == 0].numpy()
        return pull * answers + (1 - pull) * rng.random((count, len(self.roles)))

    def part_picture(self, weights: Array, parameters: Tensor) -> Clusters:
        return Clusters(self.items.labels, weights, parameters.numpy(), None)

    def part_functionals(self) -> dict[str, Functional]:
        functionals = {"sorted_mean_{}": Functional(self.part_rank, (0, 1))}
        for j, role in enumerate(self.roles):
            functionals[f"sorted_{role}"] = Functional(
                itemgetter((..., j)), (0, 1), len(self.roles) <= _SHOWN
            )
        return functionals


@cache
def _patterns(sizes: tuple[int, ...]) -> Array:
    return np.array(list(itertools.product(*map(range, sizes))), dtype=float)


@cache
def _uniform_nodes(items: int) -> Array:
    return torch.quasirandom.SobolEngine(items, True, 0).draw(_NODES, dtype=torch.float64).numpy()
