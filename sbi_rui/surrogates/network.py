"""The network's architecture. It needs only torch, so a loaded set never imports Lightning."""

from itertools import pairwise

import torch
from torch import Tensor, nn

__all__ = ["Network"]

_BOWLS = 6


class Network(nn.Module):
    """A SiLU network on x and on a few learned radii √(1 + |A x + b|²), taken in logarithms.

    A split test's mean is nearly linear in the features and its variance nearly quadratic, and a
    set in high dimension is nearly round. The radii give such shapes for few weights.
    """

    def __init__(self, inputs: int, width: int, depth: int, generator: torch.Generator) -> None:
        super().__init__()
        self.rank = min(inputs, 64)
        sizes = [inputs + 2 * _BOWLS, *[width] * depth, 1]
        shapes = [(inputs, _BOWLS * self.rank), *pairwise(sizes)]
        self.weights = nn.ParameterList(
            torch.randn(m, n, generator=generator, dtype=torch.float32) / m**0.5 for m, n in shapes
        )
        self.biases = nn.ParameterList(
            0.3 * torch.randn(n, generator=generator, dtype=torch.float32) for _, n in shapes
        )
        self._layers = list(zip(self.weights, self.biases, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        (bowls, centres), *hidden, (weight, bias) = self._layers
        squares = torch.addmm(centres, x, bowls).view(len(x), _BOWLS, -1).square().mean(dim=2)
        h = torch.cat([x, (squares + 0.01).log(), 2 * (squares + 0.01).sqrt() - 2], dim=1)
        for w, b in hidden:
            h = nn.functional.silu(torch.addmm(b, h, w))
        return torch.addmm(bias, h, weight)[:, 0]
