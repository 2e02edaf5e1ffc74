"""Mixtures of normal distributions in several variables."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import compress
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.base import Excess
from sbi_rui.models.components import candidate_locations
from sbi_rui.models.functionals import Functional
from sbi_rui.models.moments import unit_of
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.models.rounding import rounding_step
from sbi_rui.models.sample import Sample
from sbi_rui.models.univariate.normal import LOG_ROOT_2PI
from sbi_rui.spaces import Space, Window
from sbi_rui.spaces.shapes import as_window

__all__ = ["GaussianMixture"]

_KINDS = ("full", "diag", "spherical")
# The floor under each sd, as shares of a first fit's: of its typical component's, and at most of
# its narrowest one's. Lower would let a spike on one row into the set. Higher might bind.
_OF_THE_TYPICAL, _OF_THE_NARROWEST = 0.25, 0.5
_FIRST_FLOOR = 1e-6  # of a variable's spread, in that first fit
_ROWS_A_VARIABLE = 5  # a component with fewer is no evidence of a narrow cluster
_OUTLYING = 3e3  # floors from the centre, at which a log density has an error of 1e-9
_SLANTED = 100  # a component that is this many times thinner than a floor, in some direction
_NARROW, _LIGHT = 1.5, 0.05  # a spike's sds, in floors, and its weight
_LOOKED_AT = 1000  # members
_SPIKE_GAIN = 2.0  # a spike matters if, without it, a member's score is this far past the boundary
_WIDENED, _WIDEST = 0.15, 1e3  # the share of such candidates, and their greatest sd, in spreads
_LONGEST = 4.0  # a thin candidate's length in each variable, in spreads, and the inverse of that
_NODES = 256  # for each component. V is then within a few percent, and V̂ backs it up.


class GaussianMixture(Mixture):
    """θ = (`weight_1…K`, and for each component its `mean_k_j`, then its spread).

    A component can collapse onto a few rows, and then no mixture would be the closest. So the model
    keeps a floor under each sd, which it takes from the data unless `sd` is given.

    Args:
        components: How many.
        covariance: "diag" gives each component an `sd_k_j` for each variable, and "spherical" one
            `sd_k`. "full" gives it the entries `chol_k_i_j` of a lower triangular L, for which the
            covariance is L Lᵀ. L's diagonal has each variable's sd given the variables before it.
        mean: Bounds for all the means.
        sd: Bounds for all those sds.
    """

    def __init__(
        self, components: int = 2, covariance: str = "full", mean: Any = None, sd: Any = None
    ) -> None:
        if not isinstance(covariance, str) or covariance not in _KINDS:
            raise unknown_name("covariance", covariance, _KINDS)
        super().__init__(components, "components", covariance=covariance, mean=mean, sd=sd)
        self._kind = covariance
        self._mean, self._sd = (
            None if bounds is None else as_window(name, bounds)
            for name, bounds in (("mean", mean), ("sd", sd))
        )
        if any(window and window.lower == window.upper for window in (self._mean, self._sd)):
            raise InputError("A GaussianMixture takes a pair of bounds for mean and for sd.")
        if self._sd and self._sd.lower <= 0:
            raise InputError("sd needs a lower bound above 0, or a component could collapse.")
        self.scales = np.empty((3, 0))  # each variable's centre, spread, and the floor of its sd

    def bound_to(self, data: Any, counts: Any = None) -> Self:
        if self.variables:
            return self
        bound = super().bound_to(data)
        sample = Sample.tally(rows := bound.read(data))
        for name in np.array(bound.variables)[np.ptp(rows, axis=0) == 0]:
            raise InputError(f"The variable {str(name)!r} is constant. Leave it out.")
        scales = [np.median(rows, axis=0), [unit_of(column, sample) for column in sample.rows.T]]
        if self._sd:
            return bound.with_scales([*scales, np.full(len(rows.T), self._sd.lower)])
        return bound.with_scales([*scales, _FIRST_FLOOR * np.array(scales[1])])

    def with_floors(self, data: Any, fit: Callable[[Any, Sample], Array]) -> Self:
        if self._sd:
            return self
        sample = Sample.tally(rows := self.read(data))
        floors = [self._floors_at(fit(self, part), part) for part in (sample, self.trimmed(sample))]
        steps = list(map(rounding_step, rows.T))
        return self.with_scales([*self.scales[:2], np.maximum(np.minimum(*floors), steps)])

    def _floors_at(self, fit: Array, sample: Sample) -> Array:
        weight, parameters = self.parts(torch.tensor(fit[None]))
        weights = weight[0].numpy()
        sds = self.roots(parameters)[0].diagonal(dim1=1, dim2=2).numpy()
        sound = weights * sample.size >= _ROWS_A_VARIABLE * (sds.shape[1] + 1)
        rounding = _FIRST_FLOOR * abs(self.part_means(parameters)[0].numpy() - self.scales[0])
        narrowest = sds[sound & (sds > 2 * self.scales[2] + rounding).all(axis=1)].min(
            axis=0, initial=np.inf
        )
        floors = np.minimum(_OF_THE_TYPICAL * weights @ sds, _OF_THE_NARROWEST * narrowest)
        return np.array([float(f"{floor:.2g}") for floor in floors])

    def state(self) -> dict[str, Any]:
        return super().state() | {"scales": self.scales}

    def restored(self, state: Mapping[str, Any]) -> Self:
        return super().restored(state).with_scales(state["scales"])

    def with_scales(self, scales: Any) -> Self:
        bound = self.with_components(self.width)
        bound.scales = np.array(scales, dtype=float)
        if self._kind == "spherical":
            bound.scales[2] = bound.scales[2].min()
        if self._sd is None:
            floors = ", ".join(f"{floor:.3g}" for floor in bound.scales[2])
            bound.note = (
                f"So that no component can collapse, the model keeps the variables' sds at "
                f"{floors} or above. Give sd bounds of your own to change that."
            )
        return bound

    @property
    def ordered_by(self) -> str:
        return f"mean of the first variable ({self.variables[0]})"

    @property
    def moment_nodes(self) -> int:
        return _NODES * self.width

    @property
    def _pairs(self) -> Array:
        """(2, ·): the entries of L that may differ from 0."""
        return _entries(len(self.variables), self._kind == "full")

    @property
    def roles(self) -> list[str]:
        names = self.variables
        spreads = {
            "full": [f"chol_{{}}_{names[i]}_{names[j]}" for i, j in self._pairs.T],
            "diag": [f"sd_{{}}_{name}" for name in names],
            "spherical": ["sd_{}"],
        }
        return [f"mean_{{}}_{name}" for name in names] + spreads[self._kind]

    @property
    def given_bounds(self) -> dict[str, tuple[float, float]]:
        size = len(self.variables)
        i, j = self._pairs
        roles = self.roles[:size] if self._mean else []
        if self._sd:
            roles += compress(self.roles[size:], i == j)
        names = (role.replace("{}", str(k + 1), 1) for k in range(self.width) for role in roles)
        return dict.fromkeys(names, (-np.inf, np.inf))

    def part_windows(self, sample: Sample) -> list[Window]:
        low, high, floors = sample.rows.min(axis=0), sample.rows.max(axis=0), self.scales[2]
        span = np.maximum(np.maximum(high - low, self.scales[1]), 3 * floors)
        means = [
            self._mean or Window(*ends)
            for ends in zip(low - span / 2, high + span / 2, strict=True)
        ]
        if self._kind == "spherical":
            return [*means, self._sd or Window(floors[0], span.max(), floors[0])]
        return means + [
            (self._sd or Window(floors[i], span[i], floors[i]))
            if i == j
            else Window(-span[i], span[i])
            for i, j in self._pairs.T
        ]

    def part_units(self, sample: Sample) -> Array:
        spread = self.scales[1]
        return np.r_[spread, spread.mean() if self._kind == "spherical" else spread[self._pairs[0]]]

    def part_means(self, parameters: Tensor) -> Tensor:
        return parameters[..., : len(self.variables)]

    def roots(self, parameters: Tensor) -> Tensor:
        """Each component's L, (B, K, D, D)."""
        size = len(self.variables)
        i, j = self._pairs
        roots = parameters.new_zeros(*parameters.shape[:-1], size, size)
        roots[..., i, j] = parameters[..., size:]
        return roots

    def _inverse_roots(self, parameters: Tensor) -> Tensor:
        roots = self.roots(parameters)
        identity = torch.eye(roots.shape[-1]).to(parameters)
        return torch.linalg.solve_triangular(roots, identity, upper=False)

    def _log_peaks(self, parameters: Tensor) -> Tensor:
        return -(self.roots(parameters).diagonal(dim1=-2, dim2=-1).log() + LOG_ROOT_2PI).sum(dim=-1)

    def features(self, x: Tensor) -> Tensor:
        centred = (x - x.new_tensor(self.scales[0])).T
        i, j = self._pairs
        return torch.cat([torch.ones_like(centred[:1]), centred, centred[i] * centred[j]])

    def part_natural(self, parameters: Tensor) -> Tensor:
        """The batch is the last axis here, since torch is slow on many small matrices."""
        size = len(self.variables)
        i, j = self._pairs
        columns = parameters.flatten(0, 1).T.contiguous()
        centred = columns[:size] - parameters.new_tensor(self.scales[0])[:, None]
        spreads = columns[size:]
        if self._kind == "full":
            diagonal, inverse = spreads[i == j], _inverse_by_rows(spreads, size)
            whitened = (inverse * centred).sum(dim=1)
            linear = (inverse * whitened[:, None]).sum(dim=0)
            quadratic = torch.cat(
                [(inverse[k:, k, None] * inverse[k:, : k + 1]).sum(0) for k in range(size)]
            )
        else:
            diagonal = spreads.expand(size, -1)
            whitened, quadratic = centred / diagonal, diagonal**-2
            linear = whitened / diagonal
        constant = (diagonal.log() + LOG_ROOT_2PI + whitened.square() / 2).sum(0, keepdim=True)
        quadratic = quadratic * parameters.new_tensor(np.where(i == j, -0.5, -1))[:, None]
        natural = torch.cat([-constant, linear, quadratic])
        return natural.T.contiguous().unflatten(0, parameters.shape[:2])

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        """The features' squares would cancel for a row very far out, or a slanted component."""
        natural = self.natural(theta)
        centre, _, floors = x.new_tensor(self.scales)
        log_p = self.log_density_of(natural, x)
        if (outlying := ((x - centre).abs() > _OUTLYING * floors).any(dim=1)).any():
            log_p[:, outlying] = self._whitened_log_density(theta, x[outlying])
        if self._kind == "full":
            i, j = self._pairs
            precisions = -2 * natural[..., 1 + len(floors) + np.flatnonzero(i == j)] * floors**2
            slanted = (~(precisions.flatten(1).amax(dim=1) < _SLANTED**2)).nonzero()[:, 0]
            for batch in slanted.split(16) if len(slanted) else ():
                log_p[batch] = self._whitened_log_density(theta[batch], x)
        return log_p

    def _whitened_log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        weight, parameters = self.parts(theta)
        logs = self._whitened(parameters, x[None, None])[1]
        return (logs + weight.log()[..., None]).logsumexp(dim=1)

    def part_covariances(self, parameters: Tensor) -> Array:
        return ((roots := self.roots(parameters)) @ roots.mT).numpy()

    def diagnostics(
        self, sample: Sample, members: Array, space: Space, excess: Excess, is_likelihood: bool
    ) -> list[str]:
        """Of members that need a component that is light, and as narrow as the model allows."""
        members = members[-_LOOKED_AT:]
        weight, parameters = self.parts(torch.tensor(members))
        sds = self.roots(parameters).diagonal(dim1=2, dim2=3)
        narrow = sds < _NARROW * parameters.new_tensor(self.scales[2])
        spiked = (narrow.all(dim=2) & (weight < _LIGHT) & (weight > 0)).numpy()
        without, spiked = members[spiked.any(axis=1)], spiked[spiked.any(axis=1)]
        without[:, : self.width] *= ~spiked
        if not (excess(space.cells[0].into_model(without)) > _SPIKE_GAIN).any():
            return []
        return [
            "A light, narrow component can sit on a single row and outweigh the rest, so that the "
            "test accepts poor fits. The result allows for such θ, and may say little. Use 'kl', "
            "or give sd a higher lower bound: the narrowest component that could be real."
        ]

    def part_fit(self, means: Tensor) -> Tensor:
        size = len(self.variables)
        i, j = self._pairs
        centre = means.new_tensor(self.scales[0])
        mean = means[..., 1 : 1 + size]
        kept = mean if self._mean is None else (mean + centre).clamp(*self._mean[:2]) - centre
        spread = means[..., 1 + size :] - mean[..., i] * mean[..., j]
        spread += (kept - mean)[..., i] * (kept - mean)[..., j]
        if self._kind != "full":
            spread = spread.mean(dim=2, keepdim=True) if self._kind == "spherical" else spread
            return torch.cat([kept + centre, spread.clamp(min=0).sqrt()], dim=2)
        lower = self.roots(torch.cat([mean, spread], dim=2))
        for k, floor in enumerate(self.scales[2]):  # Cholesky's method, with a floor on the pivots
            lower[..., k:, k] -= (lower[..., k:, :k] @ lower[..., k, :k, None])[..., 0]
            lower[..., k, k] = lower[..., k, k].clamp(min=0).sqrt().clamp(min=floor)
            lower[..., k + 1 :, k] /= lower[..., k, k, None]
        return torch.cat([kept + centre, lower[..., i, j]], dim=2)

    def _whitened(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹(x − mean), (B, K, n, D), and the log densities."""
        u = (x - self.part_means(parameters)[:, :, None]) @ self._inverse_roots(parameters).mT
        return u, self._log_peaks(parameters)[..., None] - torch.einsum("...i,...i", u, u) / 2

    def part_gradients(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        inverse = self._inverse_roots(parameters)
        u, logs = self._whitened(parameters, x)
        i, j = self._pairs
        of_mean = u @ inverse
        diagonal = (inverse[..., i, j] * parameters.new_tensor(i == j))[:, :, None]
        of_root = (of_mean[..., i] * u[..., j] if self._kind == "full" else of_mean * u) - diagonal
        of_root = of_root.sum(dim=3, keepdim=True) if self._kind == "spherical" else of_root
        return logs, torch.cat([of_mean, of_root], dim=3)

    def part_nodes(self, parameters: Tensor, power: float) -> tuple[Tensor, Tensor]:
        spreads = parameters[..., len(self.variables) :] / power**0.5
        narrowed = torch.cat([self.part_means(parameters), spreads], dim=2)
        z = narrowed.new_tensor(_normal_nodes(len(self.variables)))
        nodes = (self.part_means(narrowed)[:, :, None] + z @ self.roots(narrowed).mT).flatten(1, 2)
        logs = self._whitened(narrowed, nodes[:, None])[1]
        return nodes, logs.logsumexp(dim=1).neg_().exp_() / len(z)

    def part_overlaps(self, parameters: Tensor) -> Tensor:
        mean, roots = self.part_means(parameters), self.roots(parameters)
        gaps = mean[:, :, None] - mean[:, None]
        if self._kind == "full":  # by QR, since a sum of nearly singular covariances loses digits
            both = torch.broadcast_tensors(roots.mT[:, :, None], roots.mT[:, None])
            mode = "reduced" if parameters.requires_grad else "r"
            upper = torch.linalg.qr(torch.cat(both, 3), mode)[1]
            u = torch.linalg.solve_triangular(upper.mT, gaps[..., None], upper=False)[..., 0]
            sds = upper.diagonal(dim1=3, dim2=4).abs()
        else:
            sds = roots.diagonal(dim1=2, dim2=3)
            u = gaps / (sds := torch.hypot(sds[:, :, None], sds[:, None]))
        return (-u.square() / 2 - sds.log() - LOG_ROOT_2PI).sum(dim=3).exp()

    def peak(self, theta: Tensor) -> Tensor:
        weight, parameters = self.parts(theta)
        return (weight * self._log_peaks(parameters).exp()).sum(dim=1, keepdim=True)

    def cautions_of_fit(self, fit: Callable[[], Array], rows: str) -> list[str]:
        parameters = self.parts(torch.tensor(fit()[None]))[1]
        sds = self.roots(parameters)[0].diagonal(dim1=1, dim2=2).numpy()
        on_floor = (sds < 1.01 * self.scales[2]).any(0)
        if not on_floor.any():
            return []
        names = ", ".join(np.array(self.variables)[on_floor])
        return [
            f"In the fit to the {rows}, a component's sd in variable(s) {names} rests on its "
            "floor, as with outliers, tied values or collinear variables. The closest mixture may "
            "then depend on that floor."
        ]

    def places(self, sample: Sample, count: int, rng: np.random.Generator) -> Array:
        """On a row: a third of them as narrow as the model allows. Where the covariance is full,
        half are also drawn out along a line, since a few rows in a line can fit a component."""
        i, j = self._pairs
        _, spread, floors = self.scales
        sds = floors * (3 * spread / floors) ** rng.uniform(-0.5, 1, (count, 1)).clip(0)
        roots = sds[:, :1] if self._kind == "spherical" else sds[:, i] * (i == j)
        means = candidate_locations(sample, count, rng).astype(float)
        if self._kind == "full":
            line = rng.standard_normal((count // 2, len(spread))) * spread
            line *= _LONGEST ** rng.uniform(-1, 1, line.shape)
            least = np.tile(np.diag(floors), (len(line), 1, 1))
            stacked = np.hstack([line[:, None], least])
            upper = np.asarray(np.linalg.qr(stacked, "r"))  # squaring would lose a low floor
            roots[: count // 2] = upper[:, j, i] * np.sign(upper[:, j, j])
            means[: count // 2] += line * rng.normal(0, 0.5, (len(line), 1))
        return np.hstack([means, roots])

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Also θ whose lightest component is far wider in one variable, and so free to move along
        it. A light component has too few rows to rule that out."""
        usual = super().candidates(sample, near, count - int(_WIDENED * count), rng)
        if self.components is None or not (count := count - len(usual)):
            return usual
        theta = near[rng.integers(len(near), size=count)]
        size = len(self.variables)
        batch = np.arange(count)
        lightest = self.components.parameters[theta[:, : self.width].argmin(axis=1)]
        entry = rng.integers(len(self._pairs.T), size=count)
        variable = self._pairs[0, entry]
        spread = size + entry * (self._kind != "spherical")
        sd = self.scales[1, variable] * _WIDEST ** rng.random(count)
        is_slant = variable != self._pairs[1, entry]
        sign = np.where(is_slant, rng.choice([-1, 1], count), 1)
        theta[batch, lightest[batch, spread]] = sd * sign
        theta[batch, lightest[batch, variable]] += sd * rng.normal(0, 0.5, count)
        return rng.permutation(np.vstack([usual, theta]))

    def part_rank(self, parameters: Tensor) -> Tensor:
        return parameters[..., 0]

    def part_functionals(self) -> dict[str, Functional]:
        def sd(j: int, parameters: Tensor) -> Tensor:
            return self.roots(parameters)[..., j, :].norm(dim=2)

        def correlation(i: int, j: int, parameters: Tensor) -> Tensor:
            roots = self.roots(parameters)
            return torch.cosine_similarity(roots[..., i, :], roots[..., j, :], dim=2, eps=0)

        functionals = {}
        mean_limits = self._mean[:2] if self._mean else (-math.inf, math.inf)
        for j, name in enumerate(self.variables):
            functionals[f"sorted_mean_{{}}_{name}"] = Functional(itemgetter((..., j)), mean_limits)
            limits = float(self.scales[2, j]), math.inf
            functionals[f"sorted_sd_{{}}_{name}"] = Functional(
                partial(sd, j), limits, is_default=False
            )
        for i, j in [pair for pair in self._pairs.T if pair[0] > pair[1]]:
            name = f"sorted_correlation_{{}}_{self.variables[j]}_{self.variables[i]}"
            functionals[name] = Functional(partial(correlation, i, j), (-1, 1), is_default=False)
        return functionals


@cache
def _normal_nodes(size: int) -> Array:
    """Evenly spread standard normal points, in opposite pairs, with exactly the unit covariance."""
    unit = torch.quasirandom.SobolEngine(size, True, 0).draw(_NODES // 2, dtype=torch.float64)
    z = special.ndtri(unit.numpy().clip(1e-9, 1 - 1e-9))
    if len(z) > 2 * size:
        z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    return np.vstack([z, -z])


@cache
def _entries(size: int, is_full: bool) -> Array:
    return np.array(np.tril_indices(size) if is_full else [np.arange(size)] * 2)


def _inverse_by_rows(entries: Tensor, size: int) -> Tensor:
    """L⁻¹, (D, D, N), by forward substitution. L's `entries` are (·, N), row after row."""
    rows: list[Tensor] = []
    for unit, row_of_root in zip(
        torch.eye(size).to(entries), entries.split([*range(1, size + 1)]), strict=True
    ):
        known = (row_of_root[:-1, None] * torch.stack(rows)).sum(dim=0) if rows else 0
        rows.append((unit[:, None] - known) / row_of_root[-1])
    return torch.stack(rows)
