"""A Gaussian process for the summaries' mean, in one cluster of θ.

Its inputs f are θ and the network's guess at that mean, each whitened within the cluster. Each
principal direction of the means has an amplitude of its own, times one kernel,

    C(f, f′) = f·f′ + γ (1 + |f − f′|²/4ℓ²)⁻²,

and a constant with a flat prior. The noise is known, from the rows themselves. So one eigenvalue
problem serves every direction and amplitude.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sbi_rui.core.arrays import Array

__all__ = ["Inputs", "Process", "Simulated", "fitted_process", "smooth_step"]

_KERNELS = (0.1, 2.0), (0.7, 1.3), (3.0, 0.8), (10.0, 0.35)  # γ and ℓ, from smooth to rough
_AMPLITUDES = np.geomspace(0.3, 1e8, 30)  # of signal over noise, along the first eigenvector
_POOLING_STEPS = 5
_FAINT = 0.03  # of the noise. An eigenvector in which no signal reaches that is left out.
_FADES = 1.5  # times the cluster's radius: where the process has no more trust
_MOST_POINTS = 400


class Simulated(NamedTuple):
    """By θ: its free coordinates and the `guess`; the `means` of its rows, and their `precision`,
    which is their number if they vary as the rest do."""

    points: Array
    guess: Array
    means: Array
    precision: Array


class Inputs(NamedTuple):
    """Some θ as a process sees them: f, the mean of C over its points, and ψ, its
    eigenfunctions."""

    features: Array
    levels: Array
    functions: Array


@dataclass(frozen=True, eq=False)
class Process:
    """It gives the error of the guess, in its own directions. `basis` takes those to the summaries.

    Attributes:
        centre, whitening, radius: They make the features, of which the cluster's lie within that.
        kernel: γ and ℓ.
        shares: Each point's share of the precision.
        usual: By direction, the median variance at the cluster's own θ.
        inflation: What fresh simulations showed that its stated variance must be multiplied by.
    """

    centre: Array
    whitening: Array
    radius: Array
    basis: Array
    features: Array
    kernel: Array
    shares: Array
    levels: Array
    projector: Array
    coefficients: Array
    offset: Array
    amplitudes: Array
    gains: Array
    of_the_offset: Array
    usual: Array
    inflation: Array

    def features_of(self, raw: Array) -> Array:
        return (raw - self.centre) @ self.whitening

    def trust(self, features: Array) -> Array:
        """From 1 within the cluster, smoothly down to 0."""
        distances = np.linalg.norm(features, axis=-1) / self.radius
        return smooth_step((_FADES - distances) / (_FADES - 1))

    def with_inputs(self, features: Array) -> tuple[Array, Inputs]:
        """The mean, and what the covariance needs."""
        kernel = _kernel(features, self.features, *self.kernel)
        levels = kernel @ self.shares
        kernel -= self.levels
        return self.offset + kernel @ self.coefficients, Inputs(
            features, levels, kernel @ self.projector
        )

    def total_variance(self, inputs: Inputs, weights: Array) -> Array:
        """Summed over the directions, with these weights."""
        prior = np.square(inputs.features).sum(axis=1) + self.kernel[0] - 2 * inputs.levels
        prior += self.levels @ self.shares
        explained = np.square(inputs.functions) @ (self.gains @ weights)
        return self.inflation * (
            prior * (self.amplitudes @ weights) - explained + self.of_the_offset * weights.sum()
        )

    def covariance(self, first: Inputs, second: Inputs) -> Array:
        """Of its errors, by direction. The two broadcast."""
        products = (first.features * second.features).sum(axis=-1)
        squares = np.square(first.features - second.features).sum(axis=-1)
        prior = products + _smooth(squares, *self.kernel)
        prior = prior - first.levels - second.levels + self.levels @ self.shares
        explained = (first.functions * second.functions) @ self.gains
        return self.inflation * (
            prior[..., None] * self.amplitudes - explained + self.of_the_offset
        )


def smooth_step(t: Array) -> Array:
    """From 0 to 1 as t runs from 0 to 1, with two continuous derivatives."""
    t = t.clip(0, 1)
    return t**3 * (10 + t * (6 * t - 15))


def _smooth(squares: Array, height: float, length: float) -> Array:
    squares = squares / (4 * length**2) + 1
    return np.divide(height, np.square(squares, out=squares), out=squares)


def _kernel(first: Array, second: Array, height: float, length: float) -> Array:
    products = first @ second.T
    squares = np.square(first).sum(axis=1)[:, None] + np.square(second).sum(axis=1)
    squares -= 2 * products
    return np.add(products, _smooth(squares, height, length), out=products)


def fitted_process(
    simulated: Simulated, members: Array, whitening: Array, noise: Array, expected: Array | None
) -> Process:
    """To the points at the places `members`, and to others nearby.

    Args:
        whitening: Of the summaries. `noise` is one row's covariance in those units.
        expected: The members' means as earlier rounds had them. With none, the process serves the
            whole space.
    """
    raw = np.hstack([simulated.points, simulated.guess])
    centre = raw[members].mean(axis=0)
    to_features = _to_features(raw[members] - centre, simulated.points.shape[1], whitening)
    lengths = np.linalg.norm(features := (raw - centre) @ to_features, axis=1)
    radius = np.inf if expected is None else lengths[members].max() + 1e-9
    near = np.setdiff1d(np.flatnonzero(lengths < _FADES * radius), members)
    used = np.r_[members, near[(-simulated.precision[near]).argsort(kind="stable")]]
    used = used[: max(_MOST_POINTS, len(members))]

    seen = (simulated.means - simulated.guess)[members] @ whitening
    foreseen = seen if expected is None else (expected - simulated.guess[members]) @ whitening
    axes = _directions(seen, foreseen, noise * np.mean(1 / simulated.precision[members]))
    sds = np.sqrt(((noise @ axes) * axes).sum(axis=0).clip(0.05))
    to_outputs = whitening @ axes / sds
    outputs, precision = (
        (simulated.means - simulated.guess)[used] @ to_outputs,
        simulated.precision[used],
    )
    shares, features = precision / precision.sum(), features[used]
    offset = shares @ outputs
    fits = (_Fit.of(features, outputs - offset, precision, kernel) for kernel in _KERNELS)
    best = max(fits, key=lambda fit: fit.evidence)
    kept = best.eigenvalues * best.amplitudes.max() > _FAINT
    shrinkage = best.amplitudes / (best.eigenvalues[kept, None] * best.amplitudes + 1)
    projector = best.projector[:, kept]
    process = Process(
        centre,
        to_features,
        np.array(radius),
        np.linalg.inv(to_outputs),
        features,
        np.array(best.kernel),
        shares,
        best.levels,
        projector,
        projector @ (shrinkage * best.rotated[kept]),
        offset,
        best.amplitudes,
        shrinkage * best.amplitudes,
        np.array(1 / precision.sum()),
        offset,
        np.array(1.0),
    )
    inputs = process.with_inputs(features[: len(members)])[1]
    return replace(process, usual=np.median(process.covariance(inputs, inputs), axis=0))


def _directions(seen: Array, foreseen: Array, noise: Array) -> Array:
    """The principal axes of the errors. Those that were `seen` give only the axes that stand clear
    of their noise (Marchenko and Pastur's edge), which would else be taken for signal."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(seen.T)))
    edge = (1 + (len(noise) / len(seen)) ** 0.5) ** 2 * np.linalg.eigvalsh(noise)[-1]
    clear, rest = axes[:, variances > edge], axes[:, variances <= edge]
    centred = (foreseen - foreseen.mean(axis=0)) @ rest
    return np.hstack([rest @ np.linalg.eigh(centred.T @ centred)[1], clear])


def _to_features(centred: Array, dim: int, whitening: Array) -> Array:
    """θ is whitened. The guess keeps its shape, which tells how far apart the laws lie."""
    variances, axes = np.linalg.eigh(centred[:, :dim].T @ centred[:, :dim] / len(centred))
    of_theta = axes / np.sqrt(dim * (variances.clip(0) + 1e-8 * variances[-1] + 1e-20))
    if not centred[:, dim:].any():
        return np.vstack([of_theta, np.zeros((centred.shape[1] - dim, dim))])
    _, sizes, directions = np.linalg.svd(centred[:, dim:] @ whitening, full_matrices=False)
    of_the_guess = whitening @ directions[: 2 * dim + 2].T * (len(centred) / (sizes @ sizes)) ** 0.5
    return linalg.block_diag(of_theta, of_the_guess) / 2**0.5


class _Fit(NamedTuple):
    """Under one kernel, whose eigenvectors the outputs are `rotated` to."""

    kernel: tuple[float, float]
    evidence: float
    levels: Array
    eigenvalues: Array
    projector: Array
    rotated: Array
    amplitudes: Array

    @classmethod
    def of(
        cls, features: Array, outputs: Array, precision: Array, kernel: tuple[float, float]
    ) -> "_Fit":
        """One direction says little of its own amplitude, so all share a prior that is fitted
        too."""
        matrix, roots = _kernel(features, features, *kernel), np.sqrt(precision)[:, None]
        levels = matrix @ precision / precision.sum()
        matrix += levels @ precision / precision.sum() - levels - levels[:, None]
        eigenvalues, vectors = np.linalg.eigh(roots * matrix * roots.T)
        eigenvalues, rotated = eigenvalues.clip(0), vectors.T @ (roots * outputs)
        tried = _AMPLITUDES / (eigenvalues[-1] + 1e-100)
        variances = np.outer(eigenvalues, tried) + 1
        logs = -(np.square(rotated).T @ (1 / variances) + np.log(variances).sum(axis=0)) / 2
        likelihoods, prior = (
            np.exp(logs - logs.max(axis=1, keepdims=True)),
            np.ones(len(tried)) / len(tried),
        )
        for _ in range(_POOLING_STEPS):
            posterior = likelihoods * prior / (likelihoods @ prior)[:, None]
            prior = posterior.mean(axis=0)
        evidence = float(logs.max(axis=1).sum() + np.log(likelihoods @ prior).sum())
        return cls(
            kernel, evidence, levels, eigenvalues, roots * vectors, rotated, posterior @ tried
        )
