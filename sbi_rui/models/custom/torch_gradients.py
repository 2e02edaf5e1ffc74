"""Gradients and integrals of a user's `torch.distributions` family, for the sharp tests."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from sbi_rui.core.borrowed import torch_seeded
from sbi_rui.models.custom.torch_laws import log_prob

__all__ = ["DRAWS", "drawn_nodes", "log_density_and_gradients"]

Make = Callable[[Tensor], AbstractContextManager[Any]]

DRAWS = 2048  # from each component. V's diagonal is then within about 5%, and V̂ backs it up.


def log_density_and_gradients(make: Make, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """log p, (B, n), and ∇log p, (B, n, P), at x of shape (B, n, …).

    Each θ is repeated for each row, so that one backward pass gives every row's gradient.
    """
    count, rows = x.shape[:2]
    with torch.inference_mode(False), torch.enable_grad():
        theta_by_row = theta.repeat_interleave(rows, dim=0).clone().requires_grad_()
        with make(theta_by_row) as law:
            log_p = log_prob(law, x.reshape(-1, *law.event_shape).clone())
        (gradients,) = torch.autograd.grad(log_p.sum(), theta_by_row)
    return log_p.detach().reshape(count, rows), gradients.reshape(count, rows, -1)


def drawn_nodes(make: Make, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes in several variables, (B, m, D), and the logs of their weights in an integral, (B, m).

    Every θ gets the same random numbers. A mixture's components are drawn from equally, whatever
    their weights: draws from the mixture would miss a light one, and make V far too small.
    """
    nodes, log_weights = [], []
    for point in theta.split(1):
        with make(point) as law, torch_seeded(0):
            if isinstance(law, D.MixtureSameFamily):
                components = law.component_distribution
                x = components.sample((DRAWS,)).flatten(0, 2)
                log_sum = log_prob(components, x[:, None, None]).logsumexp(dim=2)[:, 0]
            else:
                x = law.sample((DRAWS,))[:, 0]
                log_sum = log_prob(law, x[:, None])[:, 0]
        nodes.append(x.flatten(1))
        log_weights.append(-log_sum - torch.tensor(DRAWS).to(theta).log())
    return torch.stack(nodes).to(theta), torch.stack(log_weights).to(theta)
