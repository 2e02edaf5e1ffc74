"""A smooth function of one number a row and one number a θ, as a bicubic spline."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

__all__ = ["BicubicSpline"]

_STEP = 0.25  # between knots. The error falls as its fourth power, and is about 1e-5 here.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by power


@dataclass(frozen=True)
class BicubicSpline:
    """Past the ends of its ranges it goes on straight if it is `sloping`, and else stays level."""

    coefficients: Tensor  # of B-splines: (knots of v + 2, knots of u + 2)
    us: tuple[float, float]
    vs: tuple[float, float]
    sloping: bool

    @classmethod
    def tabulated(
        cls,
        function: Callable[[Tensor, float], Tensor],
        us: tuple[float, float],
        vs: tuple[float, float],
        sloping: int,
    ) -> list["BicubicSpline"]:
        """One for each column of `function(all u, one v)`. So many, the first, are `sloping`."""
        from scipy.interpolate import make_interp_spline

        u, v = (np.arange(low, high + _STEP / 2, _STEP) for low, high in (us, vs))
        with torch.no_grad():
            values = np.array([function(torch.tensor(u), float(v_k)).numpy() for v_k in v])
        for points in (v, u):
            knots = points[0] + _STEP * np.arange(-3, len(points) + 3)
            values = make_interp_spline(points, values, t=knots, bc_type="natural").c.swapaxes(0, 1)
        tables = torch.tensor(values).unbind(dim=2)
        return [cls(table.contiguous(), us, vs, k < sloping) for k, table in enumerate(tables)]

    def __call__(self, u: Tensor, v: Tensor) -> Tensor:
        """u is (B, n) and v is (B, 1). Each θ gets a curve in u, off which its rows are read."""
        basis, table = u.new_tensor(_BASIS), self.coefficients.to(u)
        knot, share, beyond = self._place(v, self.vs)
        powers = torch.cat([share**0, share, share**2, share**3], dim=1)
        powers[:, 1:] += beyond * powers[:, :3] * u.new_tensor([1, 2, 3])
        curves = ((powers @ basis)[:, None] @ table[knot + torch.arange(4).to(knot)])[:, 0]
        knot, share, beyond = self._place(u, self.us)
        cubics = curves.unfold(1, 4, 1) @ basis.T
        a, b, c, d = (coefficient.gather(1, knot) for coefficient in cubics.unbind(2))
        slope = (3 * d * share + 2 * c) * share + b if beyond.any() else 0
        return d.mul_(share).add_(c).mul_(share).add_(b).mul_(share).add_(a).add_(slope * beyond)

    def _place(self, x: Tensor, ends: tuple[float, float]) -> tuple[Tensor, Tensor, Tensor]:
        """The knot below x, the share of the way to the next, and the steps past the range."""
        steps = ((x - ends[0]) / _STEP).clamp_(-1e6, 1e6)
        last = round((ends[1] - ends[0]) / _STEP)
        inside = steps.clamp(0, last)
        knot = inside.long().clamp_(0, last - 1)
        return knot, inside - knot, steps.sub_(inside).mul_(self.sloping)
