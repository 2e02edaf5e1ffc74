"""A fingerprint whose cost does not grow with the rows, by empirical interpolation.

Over the θ near a set, each row's term is very nearly a linear function of the terms u at a few
well-chosen rows (Barrault and others, 2004). The mean of all the terms is then linear in u, and
their variance quadratic. The rows are chosen greedily, and the maps are fitted by least squares.
Where a mixture's Taylor expansion saves rows, its terms join u.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.divergences import Divergence
from sbi_rui.models import Law, Model, Sample
from sbi_rui.models.components import ExponentialFamily
from sbi_rui.splitting.expansion import Expansion, expansions_of
from sbi_rui.splitting.fingerprints import CAP, LEAST_SD, summaries_of

__all__ = ["Interpolant", "RowTerms", "interpolation_of"]

_SIZES = 24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384  # rows
_LEAST_SAVING = 4  # the rows of the data for each of those
_CANDIDATES, _AT_ONCE = 3000, 4000  # rows
_TO_RANK = 32  # θ, whose terms show which rows are the liveliest
_TO_CHECK = 5  # one θ in so many is held out
# Quantiles of the errors in z, in the set's own unit of score, and the most that each may be.
_QUANTILES, _TOLERABLE = (0.68, 0.99), np.array([0.15, 0.6])
# Errors cost precision. A unit of each is worth reading all the rows so many times, or these rows.
_WORTH, _LEAST_ROWS = np.array([2, 0.4]), 2500
_EXPANSION, _PRODUCTS_A_ROW = 40, 1000  # an expansion's cost in rows, and that of its derivatives
_NEGLIGIBLE = 1e-3  # the share of the variance that a root may leave out


class RowTerms(NamedTuple):
    """What makes a row's term, in the `unit` of the rule."""

    model: Model
    divergence: Divergence
    pilot: Law
    unit: float

    def prepared(self, rows: Array) -> tuple[Tensor, object]:
        x = self.pilot.theta.new_tensor(rows)
        return x, self.divergence.prepare(self.pilot, x, x.new_full((len(x),), 1 / len(x)))

    def at(self, theta: Array, x: Tensor, prepared: object) -> Tensor:
        law = Law(self.model, x.new_tensor(theta))
        constant, rows, _ = self.divergence.terms(law, self.pilot, x, prepared)
        return self._in_units(rows.add_(constant))

    @property
    def family(self) -> ExponentialFamily | None:
        """That of a mixture's components, if the terms are its log densities and so expand."""
        is_mixed = self.model.components is not None and self.divergence.is_likelihood
        return self.model.exponential_family if is_mixed else None

    def with_natural(self, theta: Array, x: Tensor, prepared: Any) -> tuple[Tensor, Tensor]:
        """The terms, and the natural parameters, which are most of their cost."""
        assert self.family is not None
        natural, (log_q, _) = self.family.natural(x.new_tensor(theta)), prepared
        return self._in_units(self.family.log_density_of(natural, x).neg_().add_(log_q)), natural

    def _in_units(self, terms: Tensor) -> Tensor:
        return terms.div_(self.unit).nan_to_num_(0).clamp_(-1e6, 1e6)

    def on(self, theta: Array, rows: Array) -> Array:
        x, prepared = self.prepared(rows)
        return in_chunks(lambda chunk: self.at(chunk, x, prepared).numpy(), theta, 64)


class Interpolant:
    """The features: the `summaries_of` the terms, the size of u, and any leading axes of u.

    The size tells a surrogate where u lies so far out that the maps mean nothing.
    """

    def __init__(self, terms: RowTerms, size: int, arrays: Mapping[str, Array]) -> None:
        self._terms, self._size = terms, size
        with torch.no_grad():
            self._x, self._prepared = terms.prepared(arrays["rows"])
        self._maps, self._offsets = map(self._x.new_tensor, (arrays["maps"], arrays["offsets"]))
        self._widths = arrays["widths"].tolist()  # of the axes, and of each version's mean and root
        self._expansion = Expansion(arrays, self._maps) if "centre" in arrays else None

    def __call__(self, theta: Array) -> Array:
        with torch.no_grad():
            return in_chunks(self._features, theta, max(1, 2**18 // len(self._maps)))

    def _features(self, theta: Array) -> Array:
        if self._expansion is None:
            u = read = self._terms.at(theta, self._x, self._prepared)
        else:
            u, natural = self._terms.with_natural(theta, self._x, self._prepared)
            read = torch.cat([self._expansion(natural), u], dim=1)
        axes, *versions = torch.addmm(self._offsets, read, self._maps).split(self._widths, dim=1)
        columns = [u.clamp_(-CAP, CAP).norm(dim=1).add_(0.01).log_().asinh_()]
        for version in versions:
            columns += summaries_of(version[:, 0], version[:, 1:].norm(dim=1).square_(), self._size)
        return torch.column_stack([*columns, axes]).numpy()


def interpolation_of(
    terms: RowTerms, sample: Sample, axes: int, theta: Array, depth: float
) -> dict[str, Array] | None:
    """An `Interpolant`'s arrays, from shuffled θ near the set. None if none is accurate.

    `depth` is the set's unit of score. So many `axes` serve a test that is more than one mean.
    """
    most = min(len(sample.rows) // _LEAST_SAVING, len(theta) // 3)
    if not (sizes := [size for size in _SIZES if size <= most]):
        return None
    with torch.no_grad():
        rows = _candidates(terms, sample.rows, theta[:_TO_RANK])
        u = terms.on(theta, rows)
        gram, means = _second_moments(terms, sample, theta)
        expansions = list(_expansions(terms, sample, theta))
    versions = 1 + (abs(means[0] - means[1]).max() > 0.01 * depth / sample.size)
    gram, means = gram[:versions], means[:versions]
    held_out = len(theta) // _TO_CHECK
    # The ceiling makes the score the larger of the two versions' own.
    exact = (means / np.sqrt(gram.diagonal(0, 1, 2) + LEAST_SD**2))[:, :held_out].max(axis=0)
    least_price, arrays = np.inf, None
    for expansion, fixed, cost in expansions:
        basis = np.linalg.qr(fixed[held_out:])[0]
        left, mean = (
            columns - basis @ (basis.T @ columns) for columns in (u[held_out:], means[0, held_out:])
        )
        chosen = _greedy_rows(left, mean, sizes[-1])
        for size in sizes:
            if cost + size >= least_price:
                break
            design = np.column_stack([fixed, u[:, chosen[:size]]])
            maps = [
                _maps(design[held_out:], mean[held_out:], covariance[held_out:, held_out:])
                for mean, covariance in zip(means, gram, strict=True)
            ]
            ratios = [_ratio(design[:held_out] @ linear_map) for linear_map in maps]
            errors = abs(np.max(ratios, axis=0) - exact)
            errors = np.quantile(errors, _QUANTILES) * sample.size**0.5 / depth
            price = cost + size + errors @ _WORTH * max(len(sample.rows), _LEAST_ROWS)
            if (errors < _TOLERABLE).all() and price < least_price:
                least_price = price
                arrays = expansion | _joined(design, maps, axes, rows[chosen[:size]])
    return arrays


def _expansions(
    terms: RowTerms, sample: Sample, theta: Array
) -> Iterator[tuple[dict[str, Array], Array, float]]:
    """None, and then each order: its arrays, a column of ones beside its own, and its cost."""
    at = terms.pilot.theta.new_tensor(theta)
    ones = np.ones((len(theta), 1))
    yield {}, ones, 0
    if (family := terms.family) is None:
        return
    for arrays in expansions_of(family, sample, at):
        columns = Expansion(arrays, at)(family.natural(at)).numpy()
        products = sum(array.size for array in arrays.values())
        yield arrays, np.hstack([ones, columns]), _EXPANSION + products / _PRODUCTS_A_ROW


def _joined(design: Array, maps: list[Array], axes: int, rows: Array) -> dict[str, Array]:
    leading = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)[2][:axes].T
    joined = np.hstack([leading / len(rows) ** 0.5, *maps])
    widths = np.array([linear_map.shape[1] for linear_map in (leading, *maps)])
    return {"rows": rows, "offsets": joined[0], "maps": joined[1:], "widths": widths}


def _candidates(terms: RowTerms, rows: Array, theta: Array) -> Array:
    """Evenly spaced rows, and those whose terms vary most, for which few others can stand."""
    if len(rows) <= _CANDIDATES:
        return rows
    sds = in_chunks(lambda chunk: terms.on(theta, chunk).std(axis=0), rows, _AT_ONCE)
    spaced = np.linspace(0, len(rows) - 1, _CANDIDATES // 2).astype(int)
    return rows[np.union1d(spaced, sds.argsort()[-_CANDIDATES // 2 :])]


def _ratio(mapped: Array) -> Array:
    return mapped[:, 0] / np.sqrt(np.square(mapped[:, 1:]).sum(axis=1) + LEAST_SD**2)


def _second_moments(terms: RowTerms, sample: Sample, theta: Array) -> tuple[Array, Array]:
    """The covariances between the θ's terms, (2, J, J), and their means: capped, and not."""
    gram, means = np.zeros((2, len(theta), len(theta))), np.zeros((2, len(theta)))
    for chunk in (slice(at, at + _AT_ONCE) for at in range(0, len(sample.rows), _AT_ONCE)):
        row_terms, weights = terms.on(theta, sample.rows[chunk]), sample.weights[chunk]
        product = (scaled := row_terms * weights**0.5) @ scaled.T
        gram[1], means[1] = gram[1] + product, means[1] + row_terms @ weights
        if row_terms.max() > CAP:
            row_terms = row_terms.clip(max=CAP)
            product = (scaled := row_terms * weights**0.5) @ scaled.T
        gram[0], means[0] = gram[0] + product, means[0] + row_terms @ weights
    return gram - means[:, None] * means[..., None], means


def _maps(design: Array, mean: Array, gram: Array) -> Array:
    """(a, R), so that (1, u) a is the terms' mean and |(1, u) R|² their variance."""
    basis = np.linalg.qr(design)[0]
    values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
    kept = values.clip(0).cumsum() > _NEGLIGIBLE * values.clip(0).sum()
    root = basis @ (vectors[:, kept] * values[kept] ** 0.5)
    return np.linalg.lstsq(design, np.column_stack([mean, root]), 1e-9)[0]


def _greedy_rows(u: Array, mean: Array, count: int) -> Array:
    """In turn, the column that those before explain least, and that which best fits the mean."""
    u, mean = u - u.mean(axis=0), mean - mean.mean()
    left, pulls = np.square(u).sum(axis=0), mean @ u
    floor = 1e-12 * left + 1e-300
    factors = np.zeros((count, u.shape[1]))
    chosen = np.zeros(count, int)
    for k in range(count):
        worth = pulls**2 / (left.clip(0) + floor) if k % 2 else left.copy()
        worth[chosen[:k]] = -np.inf
        chosen[k] = j = worth.argmax()
        length = (max(left[j], 0) + floor[j]) ** 0.5
        factors[k] = (u[:, j] @ u - factors[:k, j] @ factors[:k]) / length
        left, pulls = left - factors[k] ** 2, pulls - factors[k] * pulls[j] / length
    return chosen
