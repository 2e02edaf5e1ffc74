"""Models of one variable: everything that follows numerically from a density and its landmarks."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.base import Law
from sbi_rui.models.functionals import Functional
from sbi_rui.models.moments import Moments, moments_on_nodes
from sbi_rui.models.quadrature import edges_of, panel_rule, rule
from sbi_rui.models.sample import as_rows, refuse_rows, require_counts
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences
from sbi_rui.models.univariate.quantiles import quantile_of
from sbi_rui.search.symmetry import Steps

__all__ = ["Univariate", "doublings"]


class Univariate(SmoothModel):
    """Here x may also differ between the θ: it is (n,) or (B, n).

    For counts, `log_density` must continue smoothly between the integers.
    """

    is_univariate = has_fingerprint = True
    is_truncated = False  # whether it is for counts whose zeros are never seen
    start = 0  # the least count
    support: tuple[int, int] | None = None  # the ends of a finite support that must hold the data
    divergences = Divergences(
        ("kl", "density_power", "hellinger", "total_variation", "wasserstein", "mmd")
    )

    @abstractmethod
    def landmarks(self, theta: Tensor) -> Tensor:
        """Points, (B, L), between which the density is smooth, and beyond which it has no mass."""

    def read(self, data: Any) -> Array:
        rows = as_rows(data)
        if self.discrete:
            require_counts(rows)
        if self.is_truncated:
            refuse_rows(
                rows < 1,
                rows,
                "is zero, but with start=1 counts begin at 1. Use start=0, or leave out the zeros "
                "(data.drop_zeros=true in the command).",
            )
        return rows

    def checked_start(self, start: Any) -> int:
        if start not in (0, 1, None):
            raise InputError(f"start must be 0 or 1, not {start!r}.")
        self.is_truncated = bool(start)
        return int(self.is_truncated)

    def masses(self, theta: Tensor, edges: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Nodes and their masses, (B, m): the weighted sum of f at the nodes is E f."""
        nodes, weights = rule(edges_of(Law(self, theta)) if edges is None else edges, self.discrete)
        return nodes, self.density(theta, nodes).mul_(weights).masked_fill_(weights == 0, 0)

    def moments(self, theta: Tensor, power: float, axes: Tensor) -> Moments:
        """The panels follow every component, whatever its weight."""
        nodes, weights = rule(edges_of(Law(self, theta)), self.discrete)
        halves = self.gradients(theta, nodes, (1 + power) / 2, axes)
        log_p = self.log_density(theta, nodes)
        return moments_on_nodes(halves, log_p, weights.expand_as(log_p), power)

    def mean(self, theta: Tensor) -> Tensor:
        nodes, masses = self.masses(theta)
        return (nodes * masses).sum(dim=1)

    def centre(self, theta: Tensor) -> Tensor:
        """A finite value at or near the mean, even where the law has none."""
        return self.mean(theta)

    @property
    def value_range(self) -> tuple[float, float]:
        return (float(self.start) if self.discrete else -math.inf), math.inf

    def functionals(self) -> dict[str, Functional]:
        if not self.is_univariate:
            return {}
        return {"mean": Functional(self.mean, (-math.inf, math.inf)), "median": self.quantile(0.5)}

    def default_quantities(self) -> list[str]:
        """A mixture's labels can swap, so these need none."""
        if self.components is None or not self.is_univariate:
            return []
        by_rank = [
            name
            for name, functional in self.functionals().items()
            if functional.sorting and functional.is_default
        ]
        least_count = [f"P({self.start})"] if self.discrete else []
        return [*least_count, "median", "quantile(0.9)", "mean", *by_rank]

    def mixing(self, theta: Tensor) -> tuple[Tensor, Tensor] | None:
        """A mixture's weights and means, each (B, K)."""
        return None

    def odds_of_unseen(self, theta: Tensor) -> Tensor | None:
        """(B,): the odds of a count of 0, if the model is for counts that lack those."""
        return None

    def probability(self, counts: Sequence[int]) -> Functional:
        if not self.discrete:
            raise InputError("probability takes one or more counts, for a model of counts.")
        x = torch.tensor(counts, dtype=torch.float64)
        return Functional(lambda theta: self.density(theta, x).sum(dim=1), (0.0, 1.0))

    def quantile(self, level: float) -> Functional:
        def function(theta: Tensor) -> Tensor:
            return quantile_of(self, theta, level).clamp(min=self.value_range[0])

        return Functional(function, self.value_range, is_quantile=True)

    def weighted_logs(self, theta: Tensor, x: Tensor) -> Tensor:
        """If it has a `mixing`: the log of each component's weight times its density, (B, K, n)."""
        raise NotImplementedError

    def _mixing_for(self, name: str, theta: Tensor) -> tuple[Tensor, Tensor]:
        if (mixing := self.mixing(theta)) is None:
            raise InputError(f"{name} needs a mixture of one variable, and {self!r} is none.")
        return mixing

    def weight_below(self, mean: float) -> Functional:
        def function(theta: Tensor) -> Tensor:
            weights, means = self._mixing_for("weight_below", theta)
            return (weights * (means <= mean)).sum(dim=1).clamp(max=1)

        def means(theta: Array) -> Array:
            return self._mixing_for("weight_below", torch.tensor(theta))[1].numpy()

        steps = Steps(means, (mean,))
        return Functional(function, (0.0, 1.0), steps=steps)

    def mean_given(self, x: float) -> Functional:
        row = torch.tensor([x], dtype=torch.float64)

        def function(theta: Tensor) -> Tensor:
            means = self._mixing_for("mean_given", theta)[1]
            chances = self.weighted_logs(theta, row)[..., 0].clamp(min=-1e300).softmax(dim=1)
            return (chances * means).sum(dim=1)

        if self.discrete and (x % 1 or x < self.start):
            raise InputError(f"mean_given takes a count of {self.start} or more, not {x:g}.")
        return Functional(function, self.value_range)

    def log_above(self, theta: Tensor, x: Tensor) -> Tensor:
        """The second of `log_tails`, which a model may give for less."""
        return self.log_tails(theta, x)[1]

    def log_tails(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """log P(X ≤ x) and log P(X > x) for x of shape (B, n); whole x for counts."""
        edges = edges_of(Law(self, theta)).expand(len(x), -1).contiguous()
        cut = (x + 1 if self.discrete else x).clamp(edges[:, :1], edges[:, -1:])
        panel = (torch.searchsorted(edges, cut.contiguous()) - 1).clamp_(0, edges.shape[1] - 2)

        def mass(start: Tensor, stop: Tensor) -> Tensor:
            nodes, weights = panel_rule(start, stop, self.discrete)
            density = self.density(theta, nodes.flatten(1)).reshape(nodes.shape)
            return (density * weights).masked_fill_(weights == 0, 0).sum(dim=2)

        panel_masses = mass(edges[:, :-1], edges[:, 1:])
        before_cut = mass(edges.gather(1, panel), cut)
        below = (panel_masses.cumsum(1) - panel_masses).gather(1, panel) + before_cut
        above = panel_masses.flip(1).cumsum(1).flip(1).gather(1, panel) - before_cut
        below, above = (tail.masked_fill_(tail < 1e-11, 0).log_() for tail in (below, above))
        return below, above

    def kernel_mean(self, theta: Tensor, x: Tensor, bandwidth: float) -> Tensor | None:
        """E k(x, Y) for Y from P_θ and the Gaussian kernel, (B, n)."""
        return None

    def kernel_product(self, theta: Tensor, other: Law, bandwidth: float) -> Tensor | None:
        """E k(Y, Z) for independent Y from P_θ and Z from `other`, (B, 1)."""
        return None

    def typical_rows(self, theta: Tensor, n: int, rng: np.random.Generator) -> Array:
        """n rows spread as P_θ is, for one θ."""
        nodes, masses = (part.numpy().ravel() for part in self.masses(theta))
        position = np.searchsorted(np.cumsum(masses), (np.arange(n) + 0.5) / n * masses.sum())
        return nodes[position].round() if self.discrete else nodes[position]


def doublings(reach: Tensor) -> Tensor:
    """Landmarks 0, 8, 16, 32, … up to each θ's `reach`, (B, 1), for tails that decay slowly."""
    steps = int(np.log2(np.clip(float(reach.max()), 8, 1e300))) - 1
    ladder = reach.new_tensor([0.0] + [8 * 2.0**k for k in range(steps)])
    return torch.minimum(ladder, reach)
