"""Some simulators, with their true θ, and the exact likelihood's standard errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from sbi_rui.core.arrays import Array
from sbi_rui.models import Simulator
from sbi_rui.spaces import Box

__all__ = ["SIMULATORS", "SimulatorProblem", "g_and_k"]

Theta = dict[str, float]


class SimulatorProblem(NamedTuple):
    """`log_density` takes θ and rows, where there is one. `asked` maps quantities to true
    values."""

    simulator: Callable[..., Simulator]  # from its options
    truth: Array
    rows: int
    log_density: Callable[[Array, Array], Array] | None = None
    asked: dict[str, float] | None = None

    def simulate(self, rng: np.random.Generator, rows: int | None = None) -> Array:
        return self.simulator().rows_at(self.truth[None], rows or self.rows, rng)[0]

    @property
    def quantities(self) -> dict[str, float]:
        return self.asked or dict(zip(self.simulator().space.names, self.truth, strict=True))

    def exact_errors(self, rows: int) -> Array:
        """From the information, on 200,000 simulated rows."""
        if self.log_density is None:
            return np.full(len(self.quantities), np.nan)
        x, steps = self.simulate(np.random.default_rng(0), 200_000), 1e-4 * np.eye(len(self.truth))
        above, below = (
            np.array([self.log_density(self.truth + sign * step, x) for step in steps])
            for sign in (1, -1)
        )
        return np.sqrt(np.linalg.inv(np.cov((above - below) / 2e-4)).diagonal() / rows)


def _g_and_k_quantile(z: Any, a: Any, b: Any, g: Any, k: Any) -> Any:
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z


def g_and_k(theta: Theta, n: int, rng: np.random.Generator) -> Array:
    return _g_and_k_quantile(rng.standard_normal(n), *theta.values())


def _g_and_k_log_density(theta: Array, x: Array) -> Array:
    grid = np.linspace(-7, 7, 200_001)
    quantiles = _g_and_k_quantile(grid, *theta)
    z = np.interp(x, quantiles, grid)
    return stats.norm.logpdf(z) - np.log(np.interp(z, grid, np.gradient(quantiles, grid)))


def slcp(theta: torch.Tensor) -> torch.Tensor:
    """Four draws from a normal in two variables (Papamakarios, Sterratt and Murray, 2019)."""
    first, second = torch.randn(2, len(theta), 4)
    mean_1, mean_2, root_1, root_2, tilt = theta.T[..., None]
    second = tilt.tanh() * first + second / tilt.cosh()
    return torch.stack([mean_1 + root_1**2 * first, mean_2 + root_2**2 * second], dim=2)


def _slcp_log_density(theta: Array, x: Array) -> Array:
    sds, correlation = theta[2:4] ** 2, np.tanh(theta[4])
    covariance = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    return stats.multivariate_normal(theta[:2], covariance).logpdf(x).sum(axis=1)


def epidemic(theta: Theta, n: int, rng: np.random.Generator) -> Array:
    """The reported cases on 20 days, in a town of 500 of whom 5 are ill at first."""
    susceptible, ill, cases = np.full(n, 495), np.full(n, 5), []
    for _ in range(20):
        new = rng.binomial(susceptible, -np.expm1(-theta["infection"] * ill / 500))
        susceptible, ill = susceptible - new, ill + new - rng.binomial(ill, theta["recovery"])
        cases.append(new)
    return rng.binomial(np.array(cases).T, theta["reported"])


def two_normals(theta: Theta, n: int, rng: np.random.Generator) -> Array:
    is_low = rng.random(n) < theta["weight"]
    means = theta["low"] + theta["gap"] * ~is_low
    return rng.normal(means, np.where(is_low, theta["sd_low"], theta["sd_high"]))


def _two_normals_log_density(theta: Array, x: Array) -> Array:
    weight, low, gap, sd_low, sd_high = theta
    return np.log(
        weight * stats.norm.pdf(x, low, sd_low)
        + (1 - weight) * stats.norm.pdf(x, low + gap, sd_high)
    )


def toggle_switch(theta: torch.Tensor) -> torch.Tensor:
    """One gene's noisy level in a cell, after 100 steps (Bonassi, You and West, 2011)."""
    alpha_1, alpha_2, beta_1, beta_2, mu, sigma, gamma = theta.T
    u = v = torch.full_like(mu, 10.0)
    for noise_u, noise_v in torch.randn(100, 2, len(theta)) / 2:
        u, v = (
            (0.97 * u - 1 + alpha_1 / (1 + v**beta_1) + noise_u).abs() + 1e-6,
            (0.97 * v - 1 + alpha_2 / (1 + u**beta_2) + noise_v).abs() + 1e-6,
        )
    return (mu + u + mu * sigma * torch.randn(len(theta)) / u**gamma).abs()


def _drawing(draw: Any, **bounds: Any) -> Callable[..., Simulator]:
    return lambda **options: Simulator(draw, Box(**bounds), **options)


def _batched(simulate: Any, **bounds: Any) -> Callable[..., Simulator]:
    return lambda **options: Simulator.batched(simulate, Box(**bounds), **options)


_TWO_NORMALS = _drawing(
    two_normals, weight=(0, 1), low=(-3, 3), gap=(0, 6), sd_low=(0.3, 3), sd_high=(0.3, 3)
)
SIMULATORS = {
    "g_and_k": SimulatorProblem(
        _drawing(g_and_k, a=(0, 10), b=(0, 10), g=(0, 10), k=(0, 3)),
        np.array([3, 1, 2, 0.5]),
        1000,
        _g_and_k_log_density,
    ),
    "slcp": SimulatorProblem(
        _batched(slcp, **dict.fromkeys(["mean_1", "mean_2", "root_1", "root_2", "tilt"], (-3, 3))),
        np.array([0.7, -2.5, -1, -0.9, 0.6]),
        1000,
        _slcp_log_density,
        {"mean_1": 0.7, "mean_2": -2.5, "abs(root_1)": 1, "abs(root_2)": 0.9, "tilt": 0.6},
    ),
    "epidemic": SimulatorProblem(
        _drawing(epidemic, infection=(0.1, 1.5), recovery=(0.02, 0.6), reported=(0.1, 1)),
        np.array([0.6, 0.2, 0.6]),
        300,
    ),
    "two_normals_apart": SimulatorProblem(
        _TWO_NORMALS, np.array([0.4, 0, 3.5, 1, 1]), 1000, _two_normals_log_density
    ),
    "two_normals_merged": SimulatorProblem(
        _TWO_NORMALS,
        np.array([0.4, 0, 0.5, 1, 1]),
        1000,
        asked={"low": 0, "weight * gap": 0.2, "low + (1 - weight) * gap": 0.3},
    ),
    "toggle_switch": SimulatorProblem(
        _batched(
            toggle_switch,
            alpha_1=(0.01, 50),
            alpha_2=(0.01, 50),
            beta_1=(0.01, 5),
            beta_2=(0.01, 5),
            mu=(250, 450),
            sigma=(0.01, 0.5),
            gamma=(0.01, 0.4),
        ),
        np.array([22, 12, 4, 4.5, 325, 0.25, 0.15]),
        1000,
    ),
}
