"""μ(θ), the whitened summaries' mean under the simulator, with its error.

It is the network's guess, mended by Gaussian processes. At each θ the most precise of those that
were fitted around it answers, and they hand over smoothly. The first one serves the whole space.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.simulation.process import Inputs, Process, smooth_step

__all__ = ["Emulator"]

_CHUNK = 256
_TOLERABLE = 5  # times the best fit's mean squared residual: a variance that needs no shrinking
_TAKES_OVER = 0.6, 2.0  # ratios of precision: at which a process begins to, and has done so
_BEST_CASE = 0.5  # of its usual variance. One that could not take over even so is not asked.


class _Part(NamedTuple):
    """A process, the `rows` of a batch in which it has a `say`, and its `inputs` there."""

    number: int
    rows: Array
    say: Array
    inputs: Inputs

    def where(self, kept: Array) -> "_Part":
        inputs = Inputs(*(field[kept] for field in self.inputs))
        return _Part(self.number, self.rows[kept], self.say[kept], inputs)


class Emulator:
    """
    Args:
        axes: From θ to its free coordinates.
        whitening: Of the summaries, once their `centre` is taken off.
    """

    def __init__(
        self,
        processes: Sequence[Process],
        guess: Callable[[Array], Array],
        axes: Array,
        centre: Array,
        whitening: Array,
    ) -> None:
        errors = [each.usual @ np.square(each.basis @ whitening).sum(axis=1) for each in processes]
        self.processes = [processes[k] for k in np.argsort(errors)]
        self._least_variances = _BEST_CASE * np.sort(errors)
        self.guess, self.axes, self.centre, self.whitening = guess, axes, centre, whitening
        self._kept: tuple[Array, tuple[Array, list[_Part]]] | None = None

    @cached_property
    def _bases(self) -> list[Array]:
        return [process.basis @ self.whitening for process in self.processes]

    def _guessed(self, theta: Array) -> tuple[Array, Array]:
        guess = self.guess(theta)
        return np.hstack([theta @ self.axes, guess]), (guess - self.centre) @ self.whitening

    def mean(self, theta: Array) -> Array:
        """(B, k)."""
        return in_chunks(lambda chunk: self._with_parts(chunk)[0], theta, _CHUNK)

    def _with_parts(self, theta: Array) -> tuple[Array, list[_Part]]:
        """Each process in turn takes over, as far as it is more precise than those before it."""
        (raw, guess), parts = self._guessed(theta), list[_Part]()
        errors, precision = np.zeros(guess.shape), np.full(len(theta), 1e-100)
        for number, (process, basis, least) in enumerate(
            zip(self.processes, self._bases, self._least_variances, strict=True)
        ):
            if not len(rows := np.flatnonzero(_TAKES_OVER[0] * precision * least < 1)):
                break
            trust = process.trust(features := process.features_of(raw[rows]))
            if not len(rows := rows[trust > 0]):
                continue
            error, inputs = process.with_inputs(features[trust > 0])
            variance = process.total_variance(inputs, np.square(basis).sum(axis=1))
            ours = trust[trust > 0] / np.hypot(variance, least)
            say = smooth_step((ours / precision[rows] - _TAKES_OVER[0]) / np.ptp(_TAKES_OVER))
            precision[rows] += say * (ours - precision[rows])
            errors[rows] += say[:, None] * (error @ basis - errors[rows])
            left = np.ones(len(theta))
            left[rows] -= say
            parts = [part._replace(say=part.say * left[part.rows]) for part in parts]
            parts.append(_Part(number, rows, say, inputs))
        return guess + errors, [part.where(part.say > 0) for part in parts if part.say.any()]

    def at(self, reference: Array) -> tuple[Array, list[_Part]]:
        """Of one θ, which is kept, since many batches in a row are set against the same."""
        if (kept := self._kept) is None or not np.array_equal(kept[0], reference):
            kept = self._kept = reference.copy(), self._with_parts(reference[None])
        return kept[1]

    def total_variance(self, theta: Array) -> Array:
        """Of its error, summed over the directions."""
        return in_chunks(lambda chunk: self.covariance(chunk).trace(0, 1, 2), theta, _CHUNK)

    def says(self, theta: Array) -> dict[Process, float]:
        """Of those that answer at any of these θ, summed over them."""
        parts = self._with_parts(theta)[1]
        return {self.processes[part.number]: float(part.say.sum()) for part in parts}

    def covariance(self, theta: Array) -> Array:
        """Of its error at a few θ, (B, k, k)."""
        mean, parts = self._with_parts(theta)
        covariance = np.zeros((*mean.shape, mean.shape[1]))
        for number, rows, say, inputs in parts:
            variances, basis = (
                self.processes[number].covariance(inputs, inputs),
                self._bases[number],
            )
            covariance[rows] += (basis.T * (say[:, None] * variances)[:, None]) @ basis
        return covariance

    def against(
        self, theta: Array, reference: Array | None, observed: Array
    ) -> tuple[Array, Array, Array]:
        """μ(θ); and the bias and the variance that its error gives to ½|μ(θ) − `observed`|², less
        the same at one `reference` θ, if there is any.

        A direction that is known less well than the reference fits would drown the others. So μ is
        drawn toward what was observed in it, which can only lower the evidence against θ.
        """
        theirs: dict[int, tuple[Array, Inputs]] = {}
        bias, variance, tolerable = 0.0, 0.0, np.inf
        if reference is not None:
            mean, parts = self.at(reference)
            _, (bias,), (variance,), loadings = self._errors(mean - observed, parts, np.inf)
            theirs = {
                part.number: (each, part.inputs) for part, each in zip(parts, loadings, strict=True)
            }
            tolerable = _TOLERABLE * np.square(mean - observed).mean() + 1e-300

        def of_chunk(chunk: Array) -> Array:
            mean, parts = self._with_parts(chunk)
            residuals, biases, variances, loadings = self._errors(mean - observed, parts, tolerable)
            for (number, rows, _, inputs), ours in zip(parts, loadings, strict=True):
                if number in theirs:
                    shared = self.processes[number].covariance(inputs, theirs[number][1])
                    variances[rows] -= 2 * (ours * shared) @ theirs[number][0][0]
            return np.column_stack([biases - bias, variances + variance, observed + residuals])

        every = in_chunks(of_chunk, theta, _CHUNK)
        return every[:, 2:], every[:, 0].clip(0), every[:, 1].clip(0)

    @cached_property
    def _error_axes(self) -> list[Array]:
        """The principal axes of each process's usual error."""
        pairs = zip(self.processes, self._bases, strict=True)
        return [np.linalg.eigh((basis.T * process.usual) @ basis)[1] for process, basis in pairs]

    def _errors(
        self, residuals: Array, parts: list[_Part], tolerable: float
    ) -> tuple[Array, Array, Array, list[Array]]:
        """With the residuals shrunk until no variance is over the `tolerable` one, or the median.
        Where two processes share the say, they may share their errors too."""
        shrunk, (biases, variances) = np.zeros(residuals.shape), np.zeros((2, len(residuals)))
        loadings = []
        for number, rows, say, inputs in parts:
            axes, by_direction = (
                self._error_axes[number],
                self.processes[number].covariance(inputs, inputs),
            )
            by_axis = by_direction @ np.square(basis := self._bases[number] @ axes)
            most = np.median(by_axis, axis=1, keepdims=True).clip(tolerable)
            weights, along = 1 / (by_axis / most).clip(1), residuals[rows] @ axes
            shrunk[rows] += say[:, None] * np.sqrt(weights) * along @ axes.T
            loadings.append(np.sqrt(say)[:, None] * weights * along @ basis.T)
            biases[rows] += say * (weights * by_axis).sum(axis=1) / 2
            variances[rows] += (loadings[-1] ** 2 * by_direction).sum(axis=1)
        return shrunk, biases, variances, loadings

    def changes(self, theta: Array, steps: Array, observed: Array) -> tuple[Array, Array, Array]:
        """μ; its changes over some short `steps`, (B, q, k); and the covariance, (B, q, q), that
        its error gives to those of ½|μ − `observed`|²."""
        around, each = theta[:, None] + np.vstack([0 * steps[0], steps]), len(steps) + 1
        means, parts = self._with_parts(around.reshape(-1, theta.shape[1]))
        means, covariance = means.reshape(len(theta), each, -1), np.zeros((len(theta), each, each))
        for part in parts:  # where one answers at only some of the steps, it has next to no say
            whose = part.rows // each
            number, rows, say, flat = part.where(np.bincount(whose)[whose] == each)
            rows, say = rows[::each] // each, say[::each]
            inputs = [field.reshape(len(rows), each, *field.shape[1:]) for field in flat]
            first, second = (
                Inputs(*(np.expand_dims(field, axis) for field in inputs)) for axis in (2, 1)
            )
            loadings = (means[rows] - observed) @ self._bases[number].T
            shared = self.processes[number].covariance(first, second)
            products = np.einsum("bpk,bqk,bpqk->bpq", loadings, loadings, shared)
            covariance[rows] += say[:, None, None] * products
        covariance = covariance[:, 1:] - covariance[:, :1]
        return means[:, 0], means[:, 1:] - means[:, :1], covariance[..., 1:] - covariance[..., :1]
