"""Sets that are given by a formula, and regions that hold the small ones."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.protocol import InvertibleTest, ScoreTest, boundary_of
from sbi_rui.spaces import Box

Cover = tuple[Array, float]  # uniform draws from a region that holds the set, and its share

_THREE_QUARTERS = boundary_of(0.25)


def in_the_cube(distance: Callable[[Tensor], Tensor], folder: Any = None) -> InvertibleTest:
    """A set in the unit cube of 8 dimensions, from its signed distance. There is no hint."""
    cube = Box(**{f"x_{k + 1}": (0, 1) for k in range(8)})
    return ScoreTest(lambda theta: boundary_of(0.05) + 20 * distance(theta), cube)


def shell(theta: Tensor) -> Tensor:
    return ((theta - 0.5).norm(dim=1) - 0.315).abs() - 0.015


BALL_CENTRES = np.array([[0.25] * 8, [0.75] * 4 + [0.25] * 4, [0.5, 0.7] * 2 + [0.75] * 4])
BALL_RADII = np.array([0.10, 0.12, 0.15])


def balls(theta: Tensor) -> Tensor:
    gaps = torch.cdist(theta, theta.new_tensor(BALL_CENTRES)) - theta.new_tensor(BALL_RADII)
    return gaps.amin(dim=1)


def tube(theta: Tensor) -> Tensor:
    x = theta - 0.5
    on_arc = (x[:, :2].norm(dim=1) - 0.3) ** 2
    past_an_end = (x[:, 0].abs() - 0.3) ** 2 + x[:, 1] ** 2
    return (torch.where(x[:, 1] >= 0, on_arc, past_an_end) + (x[:, 2:] ** 2).sum(1)).sqrt() - 0.06


def bent(dim: int, folder: Any = None) -> InvertibleTest:
    """An ellipsoid with its second axis bent, in a box. The hint is off its centre."""
    radii = torch.tensor(BENT_RADII[:dim])

    def score(theta: Tensor) -> Tensor:
        straight = theta.clone()
        straight[:, 1] -= BEND * theta[:, 0] ** 2
        return boundary_of(0.05) + 3 * ((straight / radii).square().sum(dim=1) - 1)

    space = Box(**{f"x_{k + 1}": (-3, 3) for k in range(dim)})
    return ScoreTest(score, space, hint=0.2 * BENT_RADII[:dim])


def around_bent(test: Any, n: int, rng: np.random.Generator) -> Cover:
    dim = test.space.dim
    theta = BENT_RADII[:dim] * in_ball(n, dim, rng)
    theta[:, 1] += BEND * theta[:, 0] ** 2
    return theta, ball_volume(1 / 6, dim) * BENT_RADII[:dim].prod()


BENT_RADII, BEND = np.array([1.2, 0.4, 0.8, 0.5, 1.0]), 0.6


def ball_volume(radius: Any, dim: int = 8) -> Any:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim


def in_ball(n: int, dim: int, rng: np.random.Generator) -> Array:
    z = rng.standard_normal((n, dim + 2))
    return z[:, :dim] / np.linalg.norm(z, axis=1, keepdims=True)


def around_shell(test: Any, n: int, rng: np.random.Generator) -> Cover:
    return 0.5 + 0.33 * in_ball(n, 8, rng), ball_volume(0.33)


def around_balls(test: Any, n: int, rng: np.random.Generator) -> Cover:
    volumes = ball_volume(BALL_RADII)
    ball = rng.choice(3, n, p=volumes / volumes.sum())
    return BALL_CENTRES[ball] + BALL_RADII[ball, None] * in_ball(n, 8, rng), volumes.sum()


def around_tube(test: Any, n: int, rng: np.random.Generator) -> Cover:
    return np.hstack([rng.random((n, 2)), 0.5 + 0.06 * in_ball(n, 6, rng)]), ball_volume(0.06, 6)


def discrimination_2(folder: Any = None) -> InvertibleTest:
    """Where the probit of Letham and others (2022) gives a chance of at most 3/4."""

    def score(x: Tensor) -> Tensor:
        probit = (1 + x[:, 1]) / (0.05 + 0.4 * (x[:, 0] * (0.2 * x[:, 0] - 1)) ** 2)
        return boundary_of(0.05) + probit - _THREE_QUARTERS

    return ScoreTest(score, Box(x_1=(-1, 1), x_2=(-1, 1)))


def discrimination_8(folder: Any = None) -> InvertibleTest:
    """The same in their eight dimensions, where the chance runs from 1/2 to nearly 1."""

    def score(x: Tensor) -> Tensor:
        x1, x2, x3, x4, x5, x6, x7, x8 = x.T
        angle = 0.3 * math.pi * x2 * x8
        height = x3 / 2 * (1 - torch.cos(2 * angle + x7)) + x4
        threshold = height * (2 - x6 * (1 + torch.sin(angle + x7))) - 1
        chance = (1 + torch.special.ndtr((x1 - threshold) / (x5 * (2 + threshold)))) / 2
        return boundary_of(0.05) + torch.special.ndtri(chance.clamp(max=1 - 1e-5)) - _THREE_QUARTERS

    lower = -1, -1, 0.5, 0.05, 0.05, 0, 0, 0.5
    upper = 1, 1, 1.5, 0.15, 0.2, 0.9, math.pi / 2, 2
    ranges = {f"x_{k + 1}": ends for k, ends in enumerate(zip(lower, upper, strict=True))}
    return ScoreTest(score, Box(**ranges))


def himmelblau(folder: Any = None) -> InvertibleTest:
    """Where Himmelblau's (1972) function is at most 50. That set has three parts."""

    def score(theta: Tensor) -> Tensor:
        x, y = theta.T
        return boundary_of(0.05) + ((x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2) / 50 - 1

    return ScoreTest(score, Box(x=(-5, 5), y=(-5, 5)))
