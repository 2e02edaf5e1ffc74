"""The law of a response, as a function of a few predictors.

A law needs only its log density, its mean and its sd. Gradients then come from autograd, and
integrals from Gauss rules around each row's mean. A law may give closed forms instead.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_rui.models.quadrature import ORDER, rule

__all__ = ["NODES", "ResponseLaw", "RowMoments"]

# The edges of the panels: in sds from the mean, and as shares of the way from the support's lower
# end to the mean, where a density may have a pole. More would follow heavier tails, and cost more.
_IN_SDS = (-400, -60, -16, -7, -3, -1, 1, 3, 7, 16, 60, 400)
_TOWARD_THE_END = (0, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.05, 0.25)
_NUMBERS = 2**17  # of θ × rows × nodes, that are held at once
NODES = ORDER * (len(_IN_SDS) + len(_TOWARD_THE_END))


class RowMoments(NamedTuple):
    """For a power γ, with s_k the gradient of log p in predictor k. Each is (B, n) or (B, 1)."""

    mass: Tensor  # ∫p^(1+γ)
    first: list[Tensor]  # ∫p^(1+γ) s_k
    # ∫p^(1+γ) s_j s_k, for j ≤ k. One that is 0 may be absent.
    second: dict[tuple[int, int], Tensor]


class ResponseLaw(ABC):
    """Its methods take `at`, the predictors, each (B, n) or (B, 1). They also get the whole rows x,
    and the responses y, which are (n,) or (B, n). One that works in place may overwrite `at`, but
    must then also give `row_gradients_at`."""

    discrete = False
    least = -math.inf  # of the responses
    rough_order = ORDER  # the nodes of a panel under `kl`, where a variance needs few digits

    @abstractmethod
    def log_density_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> Tensor:
        """For counts, it must continue smoothly between the integers."""

    @abstractmethod
    def mean_and_sd_at(self, at: list[Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """It may not overwrite `at`. Without a finite sd, give any typical distance."""

    def greatest(self, x: Tensor) -> Tensor | float:
        """Of each row's responses."""
        return math.inf

    def row_gradients_at(self, at: list[Tensor], y: Tensor, x: Tensor) -> list[Tensor]:
        """Of log p in each predictor, (B, n)."""
        with torch.inference_mode(False), torch.enable_grad():
            free = [predictor.expand(-1, len(x)).clone().requires_grad_() for predictor in at]
            log_p = self.log_density_at(free, y.clone(), x.clone())
            return list(torch.autograd.grad(log_p.sum(), free, materialize_grads=True))

    def power_integral_at(self, at: list[Tensor], beta: float, x: Tensor) -> Tensor:
        """∫p^(1+β)."""
        return torch.cat([masses.sum(dim=2) for masses, _ in self._on_nodes(at, x, beta)], dim=1)

    def row_moments_at(self, at: list[Tensor], x: Tensor, power: float) -> RowMoments:
        pairs = list(combinations_with_replacement(range(len(at)), 2))
        chunks = []
        for masses, nodes in self._on_nodes(at, x, power):
            s = [s_k.reshape(masses.shape) for s_k in self.row_gradients_at(*nodes)]
            s = [s_k.masked_fill(masses == 0, 0) for s_k in s]
            terms = [
                masses,
                *(masses * s_k for s_k in s),
                *(masses * s[j] * s[k] for j, k in pairs),
            ]
            chunks.append(torch.stack([term.sum(dim=2) for term in terms]))
        mass, *integrals = torch.cat(chunks, dim=2)
        first = [integral * bool(power) for integral in integrals[: len(at)]]
        return RowMoments(mass, first, dict(zip(pairs, integrals[len(at) :], strict=True)))

    def _on_nodes(
        self, at: list[Tensor], x: Tensor, power: float
    ) -> Iterator[tuple[Tensor, tuple[list[Tensor], Tensor, Tensor]]]:
        """For some rows at a time: each node's weight times p^(1+γ), (B, rows, nodes), and the
        arguments of `log_density_at` for all those nodes."""
        count = len(at[0])
        size = max(1, _NUMBERS // (count * NODES))
        split = [predictor.expand(-1, len(x)).split(size, dim=1) for predictor in at]
        for rows, *at_rows in zip(x.split(size), *split, strict=True):
            order = ORDER if power else self.rough_order
            y, weights = rule(self._edges(at_rows, rows).flatten(0, 1), self.discrete, order)
            y, weights = y.expand(count * len(rows), -1), weights.expand(count * len(rows), -1)
            repeated = [predictor.repeat_interleave(y.shape[1], dim=1) for predictor in at_rows]
            nodes = y.reshape(count, -1), rows.repeat_interleave(y.shape[1], dim=0)
            log_p = self.log_density_at([predictor.clone() for predictor in repeated], *nodes)
            masses = log_p.reshape(y.shape).mul_(1 + power).exp_().mul_(weights)
            masses.masked_fill_(weights == 0, 0)
            yield masses.unflatten(0, (count, -1)), (repeated, *nodes)

    def landmarks(self, at: list[Tensor], x: Tensor) -> Tensor:
        """(B, n, ·): responses between which the density is smooth, and beyond which it is lost."""
        mean, sd = torch.broadcast_tensors(*self.mean_and_sd_at(at, x))
        mean, sd = mean[..., None], sd[..., None]
        edges = mean + (sd + self.discrete / 2) * x.new_tensor(_IN_SDS)
        if self.least == -math.inf:
            return edges
        inward = self.least + (mean - self.least) * x.new_tensor(_TOWARD_THE_END)
        return torch.cat([inward, edges], dim=2)

    def _edges(self, at: list[Tensor], x: Tensor) -> Tensor:
        """In increasing order. For counts, a panel holds a ≤ y < b."""
        edges = self.landmarks(at, x).clamp(min=self.least).sort(dim=2).values
        greatest = torch.as_tensor(self.greatest(x)).to(x)[..., None] + self.discrete
        return torch.minimum(edges.ceil() if self.discrete else edges, greatest)
