"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each weight matrix's gradients.

The labels carry no noise, so the fit is limited by the optimiser, and curvature pays. torch has no
such optimiser.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

__all__ = ["Soap"]

_MOMENTUM, _MEMORY, _REFRESH = 0.9, 0.98, 40


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        self.steps = 0

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        parameters, states = group["params"], [self.state[p] for p in group["params"]]
        gradients = []
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state.update(mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
            gradient = parameter.grad
            if parameter.ndim == 2:
                self._follow(state, gradient)
                gradient = state["left"].T @ gradient @ state["right"]
            gradients.append(gradient)
        self.steps += 1
        means, squares = ([state[key] for state in states] for key in ("mean", "square"))
        torch._foreach_lerp_(means, gradients, 1 - _MOMENTUM)
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - _MEMORY)
        roots = torch._foreach_sqrt(torch._foreach_add(squares, 1e-20))
        rate = group["lr"] * (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        for parameter, state, move in zip(
            parameters, states, torch._foreach_div(means, roots), strict=True
        ):
            if parameter.ndim == 2:
                parameter.addmm_(state["left"] @ move, state["right"].T, alpha=-rate)
            else:
                parameter.sub_(move, alpha=rate)

    def _follow(self, state: dict[str, Tensor], gradient: Tensor) -> None:
        """Track the gradients' row and column covariances, and now and then their axes."""
        if self.steps % 4 == 0:
            state["rows"] = 0.9 * state.get("rows", 0) + gradient @ gradient.T
            state["columns"] = 0.9 * state.get("columns", 0) + gradient.T @ gradient
        if self.steps % _REFRESH == 0 or self.steps == 8:
            left, right = _axes(state["rows"]), _axes(state["columns"])
            if self.steps:
                turn, turn_right = left.T @ state["left"], state["right"].T @ right
                state["mean"] = turn @ state["mean"] @ turn_right
                state["square"] = turn.square() @ state["square"] @ turn_right.square()
            state["left"], state["right"] = left, right


def _axes(covariance: Tensor) -> Tensor:
    scaled = covariance / (covariance.trace() + 1e-30)
    scaled.diagonal().add_(1e-7)
    try:
        return torch.linalg.eigh(scaled)[1]
    except torch.linalg.LinAlgError:  # single precision can fail on repeated eigenvalues
        return torch.linalg.eigh(scaled.double())[1].float()
