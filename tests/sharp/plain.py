"""The sharp and focused tests for one θ, stated plainly with SciPy's densities and optimiser."""

import numpy as np
from scipy import linalg, optimize, stats


def slopes_of(log_density, theta, x):
    """∇log p by five-point differences, (n, P)."""
    columns = []
    for j, h in enumerate(1e-4 * np.maximum(abs(theta), 0.01)):
        at = [log_density(theta + k * h * np.eye(len(theta))[j], x) for k in (-2, -1, 1, 2)]
        columns.append((at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h))
    return np.column_stack(columns)


def row_terms(log_density, theta, beta, row, nodes, weights):
    """One row's g, V and G before the division by ∫p^(1+β), and that integral."""
    p, s = np.exp(log_density(theta, nodes)), slopes_of(log_density, theta, nodes)
    mean = (weights * p ** (1 + beta)) @ s

    def g(x):
        power = np.exp(beta * log_density(theta, x))[:, None]
        return (1 + beta) * (mean - power * slopes_of(log_density, theta, x))

    expected = (g(nodes).T * weights * p) @ g(nodes)
    return g(row), expected, (s.T * weights * p ** (1 + beta)) @ s, weights @ p ** (1 + beta)


def best(matrix, pull, plane, low, high):
    """The y that maximises pullᵀy − yᵀ matrix y/2, with `plane` y between the bounds."""
    size = np.sqrt(pull @ np.linalg.solve(matrix, pull))
    shape = size * np.linalg.inv(np.linalg.cholesky(matrix)).T
    rows = plane @ shape
    limits = np.r_[-low, high].clip(max=1e6)
    lengths = np.tile(np.linalg.norm(rows, axis=1), 2) + 1e-300
    found = optimize.minimize(
        lambda u: u @ u / 2 - pull @ shape @ u / size**2,
        np.zeros(len(pull)),
        jac=lambda u: u - pull @ shape / size**2,
        constraints={
            "type": "ineq",
            "fun": lambda u: (limits + np.r_[rows @ u, -rows @ u]) / lengths,
        },
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 300},
    )
    return shape @ found.x


def local(g, expected, ridge, plane, low, high, least=1, raised=1):
    """p_local and φ. `plane` has a column for each direction in which θ may step."""
    n, g = len(g), g @ plane
    observed, expected, ridge = g.T @ g / n, plane.T @ expected @ plane, plane.T @ ridge @ plane
    phi = np.median(linalg.eigvalsh(observed + ridge, expected + ridge))
    phi = max(least, min(1, raised * phi) if phi < 1 else 1 + raised * (phi - 1))
    values, vectors = linalg.eigh(observed + ridge, phi * expected + ridge)
    matrix = np.linalg.inv(vectors / np.maximum(values, 1) @ vectors.T)
    y = best(matrix, -g.mean(axis=0), plane, low, high)
    statistic, d = (
        n * (-2 * g.mean(axis=0) @ y - y @ matrix @ y),
        1 - linalg.eigvalsh(ridge, matrix),
    )
    return stats.chi2.sf(statistic * d.sum() / (d @ d), d.sum() ** 2 / (d @ d)), phi


def side(g, expected, metric, ridge, gradient, phi, plane, low, high):
    n, z = len(g), []
    matrix, pull = plane.T @ (metric + ridge / 10) @ plane, gradient @ plane
    pull = pull * 0.3 / np.sqrt(n * pull @ np.linalg.solve(matrix, pull))
    for sign in (1, -1):
        step = plane @ best(matrix, sign * pull, plane, low, high)
        variance = max(np.mean((g @ step) ** 2), phi * step @ expected @ step)
        z.append(-np.sqrt(n) * g.mean(axis=0) @ step / np.sqrt(variance + 1e-5 / n))
    return 2 * stats.norm.sf(max(z))
