"""The learned score: features, whitened around the set, into a surrogate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from sbi_rui.builder.labels import Labels
from sbi_rui.builder.settings import Settings, directions_of
from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.protocol import InvertibleTest, boundary_of
from sbi_rui.search.symmetry import nearest_to
from sbi_rui.surrogates import MLP, Fitted, TrainingSet

__all__ = ["LearnedScore", "depth_of"]

_CHUNK = 8192
_REACH = 1e3, -20.0  # scores are clipped this many depths above and below the boundary
_DEEPEST = 20  # a lower score does not count toward the depth
_NEAR, _INTERPOLATED = 3, 1800  # depths, within which so many labels fit an interpolation
_RIDGE = {"fingerprint": 3e-3, "theta": 1e-12}  # of the greatest variance, added to each


@dataclass
class LearnedScore:
    """Regresses asinh((score − boundary)/depth), or else acceptance, on whitened features.

    A finished network may read a cheap `interpolation` in place of the test's own fingerprint.
    """

    test: InvertibleTest
    settings: Settings
    centre: Array
    whiten: Array
    depth: float
    fitted: Fitted | None = None
    interpolation: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        test: InvertibleTest,
        settings: Settings,
        labels: Labels,
        previous: "LearnedScore | None",
        final: bool,
    ) -> "LearnedScore":
        training = labels[~labels.held_out]
        boundary = boundary_of(settings.alpha)
        depth = depth_of(training.score, boundary)
        if settings.knows_its_error:  # its labels crowd on the boundary, and show no depth
            depth = max(depth, boundary - float(training.score.clip(-_DEEPEST).min()))
        interpolation = _interpolation(test, settings, training, depth) if final else {}
        raw = _inputs(test, settings, interpolation)(training.theta)
        near_count = max((training.score <= boundary + depth).sum(), 20 + 4 * directions_of(test))
        axes = _whitening(
            raw, training.score.argsort(kind="stable")[:near_count], settings.features
        )
        learned = cls(test, settings, *axes, depth, None, interpolation)
        x = learned._whitened(raw)
        if indicator := settings.target == "indicator":
            y = (training.score <= boundary).astype(float)
            weights = np.ones(len(y))
        else:
            y = np.arcsinh(((training.score - boundary) / depth).clip(_REACH[1], _REACH[0]))
            y = _sloped(x / np.sqrt(test.space.dim), y)
            weights = 0.15 + 1 / (1 + (y / 1.5) ** 2)
        seed = int(generator(settings.seed, "fit", int(labels.round.max())).integers(2**62))
        is_fingerprint = settings.features == "fingerprint"
        training_set = TrainingSet(
            x, y, weights, seed, final, indicator, is_fingerprint, test.learning_hints.has_cusp
        )
        if previous and (interpolation or previous.interpolation):
            previous = None  # its inputs were others, so it is no warm start
        learned.fitted = settings.surrogate.learn(
            training_set, previous.fitted if previous else None
        )
        return learned

    def features(self, theta: Array) -> Array:
        return self._whitened(self._raw(theta))

    @cached_property
    def _raw(self) -> Callable[[Array], Array]:
        return _inputs(self.test, self.settings, self.interpolation)

    def _whitened(self, raw: Array) -> Array:
        """Far points are drawn in along their rays, so that a wide space fits the same scale."""
        x = (raw - self.centre) @ self.whiten
        if self.settings.knows_its_error:  # it does that itself, since its trend needs them linear
            return x
        radius = np.sqrt(np.einsum("ij,ij->i", x, x) / (9 * self.test.space.dim)) + 1e-12
        return x * (np.arcsinh(radius) / radius)[:, None]

    def __call__(self, theta: Array) -> Array:
        fitted = self.fitted
        assert fitted is not None
        y = in_chunks(lambda chunk: np.ravel(fitted.predict(self.features(chunk))), theta, _CHUNK)
        for culprit in theta[np.isnan(y)][:1]:
            raise InputError(
                f"The surrogate gave NaN at θ = ({self.test.space.describe(culprit)})."
            )
        if self.settings.target == "indicator":  # read as a p-value, so that it is cut at α
            return -special.ndtri(y.clip(1e-9, 1 - 1e-9))
        return boundary_of(self.settings.alpha) + self.depth * np.sinh(y.clip(-50, 50))

    def with_sd(self, theta: Array) -> tuple[Array, Array]:
        """The score and its sd. It lies as many sds from the boundary as the fit itself does."""
        fitted: Any = self.fitted
        if not len(theta):
            return np.empty(0), np.empty(0)
        y, sd = in_chunks(
            lambda chunk: fitted.predict_with_sd(self.features(chunk)), theta, _CHUNK, 1
        )
        y = y.clip(-50, 50) + 1e-300
        excess = self.depth * np.sinh(y)
        return boundary_of(self.settings.alpha) + excess, sd * excess / y

    def sd(self, theta: Array) -> Array:
        return self.with_sd(theta)[1]


def depth_of(score: Array, boundary: float) -> float:
    """The unit of score near the boundary: the set's volume about doubles over it."""
    excess = np.sort(score[np.isfinite(score)]) - boundary
    members = int((excess <= 0).sum())
    outside = excess[members:][: max(20, members // 2)]
    rise = float(max(np.median(outside), 1e-6)) if len(outside) else 1.0
    if _is_flat(excess[members:]):
        return rise / 2
    fall = -float(np.median(excess[:members])) if members >= 10 else 0.0
    return min(fall, 2 * max(rise, 1)) if fall > 1e-6 else rise


def _is_flat(outside: Array) -> bool:
    """Whether most rejected labels share the lowest score among them."""
    return len(outside) > 1 and (outside == outside.min()).mean() > 0.5


def _sloped(x: Array, y: Array) -> Array:
    """A score that is flat just outside the set says nothing of where the boundary lies. Then the
    signed distance to the nearest label of the other kind takes its place."""
    outside = y > 0
    if outside.all() or not _is_flat(y[outside]):
        return y
    from sklearn.metrics import pairwise_distances_argmin_min as nearest

    y = y.copy()
    y[outside] = np.arcsinh(5 * nearest(x[outside], x[~outside])[1])
    if np.ptp(y[~outside]) == 0:
        y[~outside] = -np.arcsinh(5 * nearest(x[~outside], x[outside])[1])
    return y


def _interpolation(
    test: InvertibleTest, settings: Settings, labels: Labels, depth: float
) -> dict[str, Array]:
    """Only a network is stored with its inputs. Other surrogates are fitted again on loading."""
    is_stored = isinstance(settings.surrogate, MLP) and settings.total_budget is None
    if not (is_stored and settings.features == "fingerprint" and settings.target == "score"):
        return {}
    is_near = labels.score <= boundary_of(settings.alpha) + _NEAR * depth
    near = labels.theta[is_near & (labels.round >= labels.round.max() // 3)]
    near = generator(settings.seed, "interpolation").permutation(near)[:_INTERPOLATED]
    return test.learning_hints.interpolation(near, depth) or {}


def _inputs(
    test: InvertibleTest, settings: Settings, interpolation: Mapping[str, Array]
) -> Callable[[Array], Array]:
    """With few labels, θ is put in the estimate's order, so that no twin of the set is missed."""
    hints, columns = test.learning_hints, test.search_hints.exchangeable
    if interpolation:
        assert hints.interpolant is not None
        return hints.interpolant(interpolation)
    if settings.features == "fingerprint":
        return hints.fingerprint
    if not settings.knows_its_error or columns is None or test.estimate is None:
        return np.asarray
    widths = test.space.upper - test.space.lower
    return partial(nearest_to, columns=columns, centre=test.estimate, sd=widths)


def _whitening(raw: Array, near: Array, features: str) -> tuple[Array, Array]:
    """The symmetric whitening, which changes least between rounds and so suits a warm start."""
    centre = raw[near].mean(axis=0)
    centred = raw[near] - centre
    sd = np.sqrt((centred**2).mean(axis=0))
    if features == "fingerprint":  # these share one unit
        sd[:] = sd.max()
    sd = np.where(sd > 1e-12 * abs(centre), sd, raw.std(axis=0))
    sd[sd <= 1e-12 * abs(centre)] = np.inf
    variances, axes = np.linalg.eigh((centred / sd).T @ (centred / sd) / len(near))
    top = variances[-1] or 1.0
    variances = np.where(variances > 1e-13 * top, variances, top * (features == "theta"))
    return centre, (axes / np.sqrt(variances + _RIDGE[features] * top)) @ axes.T / sd[:, None]
