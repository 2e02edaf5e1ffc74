"""What a careful user writes without this package: one θ at a time, vectorised over the rows."""

from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize, special, stats

from sbi_rui.core.arrays import Array

Loop = Callable[[Array], float]  # one θ to its p-value


def p_value(terms: Array, scale: float = 1.0) -> float:
    spread = np.sqrt(terms.var() + (0.01 * scale) ** 2)
    return float(stats.norm.sf(np.sqrt(len(terms)) * terms.mean() / spread))


def geometric_parts(theta: Array, x: Array) -> tuple[float, Array]:
    """∫p² and p(x) of a Geometric mixture."""
    weight, prob = np.split(theta, 2)
    first = weight * prob
    square = first @ (1 / (1 - np.outer(1 - prob, 1 - prob))) @ first
    return square, weight @ stats.geom.pmf(x + 1, prob[:, None])


def geometric_l2(x: Array, pilot: Array) -> Loop:
    square_q, q = geometric_parts(pilot, x)

    def loop(theta: Array) -> float:
        square_p, p = geometric_parts(theta, x)
        return p_value(square_p - square_q - 2 * (p - q), square_q)

    return loop


def geometric_loss(theta: Array, x: Array) -> float:
    square, p = geometric_parts(theta, x)
    return square - 2 * p.mean()


def geometric_pilot(x: Array, rng: np.random.Generator, starts: int) -> Array:
    """Two components, by L-BFGS-B from random starts."""
    fits = [
        optimize.minimize(
            lambda v: geometric_loss(np.r_[v[0], 1 - v[0], v[1:]], x),
            rng.uniform(0.05, 0.95, 3),
            method="L-BFGS-B",
            bounds=[(0, 1), (1e-6, 1), (1e-6, 1)],
        )
        for _ in range(starts)
    ]
    best = min(fits, key=lambda fit: fit.fun).x
    return np.r_[best[0], 1 - best[0], best[1:]]


def normal_mixture_kl(x: Array, pilot: Array) -> Loop:
    def log_density(theta: Array) -> Array:
        weight, mean, sd = np.split(theta[:, None], 3)
        return special.logsumexp(stats.norm.logpdf(x, mean, sd), b=weight, axis=0)

    log_q = log_density(pilot)
    return lambda theta: p_value(log_q - log_density(theta))


def _over_the_line(function: Callable[[float], float], points: list[float]) -> float:
    return integrate.quad(function, -25, 25, points=points, limit=200)[0]


def normal_hellinger(x: Array, pilot: Array) -> Loop:
    def loop(theta: Array) -> float:
        def integrand(t: float) -> float:
            p, q = stats.norm.pdf(t, [theta[0], pilot[0]], [theta[1], pilot[1]])
            return (np.sqrt(q) - np.sqrt(p)) * np.sqrt(p + q) / 2

        p = stats.norm.pdf(x, *theta)
        rows = (np.sqrt(q) - np.sqrt(p)) / np.sqrt(p + q)
        return p_value(_over_the_line(integrand, [theta[0], pilot[0]]) + rows)

    q = stats.norm.pdf(x, *pilot)
    return loop


def normal_total_variation(x: Array, pilot: Array) -> Loop:
    """The quadrature is told where the densities cross, or it would be both slow and wrong."""

    def loop(theta: Array) -> float:
        def integrand(t: float) -> float:
            p, q = stats.norm.pdf(t, [theta[0], pilot[0]], [theta[1], pilot[1]])
            return (p + q) / 2 * (p > q)

        a, b = (
            np.array([1, -2 * m, m**2 + 2 * s**2 * np.log(s)]) / s**2 for m, s in (theta, pilot)
        )
        crossings = np.roots(a - b).real.clip(-24, 24).tolist()
        return p_value(_over_the_line(integrand, crossings) - (stats.norm.pdf(x, *theta) > q))

    q = stats.norm.pdf(x, *pilot)
    return loop
