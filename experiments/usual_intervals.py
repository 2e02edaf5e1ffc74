"""What the sharp tests are set beside: statsmodels' fits, the sandwich and the bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import sbi_rui as rui
from sbi_rui.core.arrays import Array
from sbi_rui.fitting.pilot import fit_pilots
from sbi_rui.models import Sample

__all__ = ["FAMILIES", "glm", "resampled_coefficients", "resampled_fits", "sandwich_errors"]

FAMILIES = {
    rui.LinearRegression: sm.families.Gaussian,
    rui.PoissonRegression: sm.families.Poisson,
    rui.LogisticRegression: sm.families.Binomial,
}


def glm(model: Any, x: Any, y: Any) -> sm.GLM:
    return sm.GLM(np.asarray(y, float), sm.add_constant(np.asarray(x)), FAMILIES[type(model)]())


def resampled_coefficients(fit: Any, resamples: int, rng: np.random.Generator) -> Array:
    """Refits to resampled rows, all at once by Newton's method from statsmodels' own fit."""
    x, y, family = fit.model.exog, fit.model.endog, fit.family
    counts = rng.multinomial(len(y), np.full(len(y), 1 / len(y)), resamples)
    products, coef = (
        (x[:, :, None] * x[:, None]).reshape(len(y), -1),
        np.tile(fit.params, (resamples, 1)),
    )
    for _ in range(12):
        mean = family.link.inverse(coef @ x.T)
        variance = family.variance(mean.ravel()).reshape(mean.shape)
        hessian = ((counts * variance) @ products).reshape(resamples, x.shape[1], -1)
        slope = (counts * (y - mean)) @ x
        step = np.linalg.solve(hessian + 1e-9 * np.eye(x.shape[1]), slope[..., None])[..., 0]
        coef += step.clip(-1, 1)
        if abs(step).max() < 1e-6:
            break
    return coef


def resampled_fits(test: Any, resamples: int, rng: np.random.Generator) -> Array:
    """The test's own model and loss, fitted to resampled rows."""
    sample = test.sample
    tables = rng.multinomial(sample.size, sample.weights, resamples)
    samples = [Sample.tally(sample.rows, counts) for counts in tables]
    return np.array(fit_pilots(test.model, test.divergence, samples, range(resamples)))


def sandwich_errors(log_densities: Callable[[Array], Array], estimate: Array) -> Array:
    """Huber and White's standard errors, from each row's log density as a function of θ."""
    scores = approx_fprime(estimate, log_densities, centered=True)
    bread = np.linalg.inv(approx_hess(estimate, lambda theta: log_densities(theta).sum()))
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
