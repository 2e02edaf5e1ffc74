"""Training summaries s, by asking which θ of a batch made each row (InfoNCE; van den Oord, 2018).

The networks fit log p(x | θ) ≈ s(x)·η(θ) + a(θ), up to a function of x. One matrix product scores
all the pairs of a batch, and the θ may come from any proposal.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.simulation.summaries import LearnedSummaries, NormalScores, Standard, through
from sbi_rui.surrogates.training import BATCH, train

__all__ = ["Contrast"]

_HIDDEN, _HIDDEN_OF_THE_GUESS = (64, 64), (64, 64, 64)
_BUMPS, _OVER_THE_SPACE = {1: 14, 2: 8}, 2.5  # by a row's columns; times as many, if for any data
_SHARES = 0.6  # of a batch, that comes from the last round. The rest keeps far θ apart.
_NEGLIGIBLE = 2e-3  # of the greatest variance: a combination of the summaries that is dropped
_GUESS_STEPS, _MOST_EPOCHS, _KEPT_THETA = 3000, 100, 500


class Contrast:
    """For the parameters `names`, and rows of so many `columns`. Each round is a pair (θ, x)."""

    def __init__(
        self, names: Sequence[str], columns: int, is_for_any_data: bool, seed: int
    ) -> None:
        self._names, self._is_for_any_data = tuple(names), is_for_any_data
        self._bumps = int(_BUMPS.get(columns, 0) * (_OVER_THE_SPACE if is_for_any_data else 1))
        self._generator, count = torch.Generator().manual_seed(seed), min(2 * len(names) + 6, 32)
        self._of_x = self._new_layers(columns * (1 + self._bumps), count)
        self._of_theta = self._new_layers(len(names), count + 1)
        self._rounds: list[tuple[Array, Array]] = []

    def _new_layers(
        self, inputs: int, outputs: int, hidden: tuple[int, ...] = _HIDDEN
    ) -> list[Tensor]:
        layers = []
        for fan_in, fan_out in pairwise([inputs, *hidden, outputs]):
            drawn = torch.randn(fan_in + 1, fan_out, generator=self._generator, dtype=torch.float32)
            layers += [drawn[1:] / fan_in**0.5, 0.3 * drawn[0]]
        return [layer.requires_grad_() for layer in layers]

    def _train(
        self, layers: list[Tensor], loss: Callable[[Tensor], Tensor], weights: Array, steps: int
    ) -> None:
        if steps:
            train(
                layers,
                loss,
                weights,
                steps,
                int(torch.randint(2**62, (), generator=self._generator)),
            )

    def _all_rounds(self) -> tuple[Array, Array, Array]:
        """θ, x and each row's weight."""
        sizes = np.array([len(x) for _, x in self._rounds])
        shares = (1 - _SHARES) ** np.arange(len(sizes))[::-1]
        theta, x = map(np.vstack, zip(*self._rounds, strict=True))
        return theta, x, (shares / sizes).repeat(sizes)

    def learn(self, theta: Array, x: Array, steps: int) -> None:
        """From one more round, which also sets the units of the inputs."""
        self._rounds.append((theta, x))
        self._scores, self._standard = NormalScores.among(x, self._bumps), Standard.among(theta)
        theta, x, weights = self._all_rounds()
        of_x, of_theta = self._scores(x).contiguous(), torch.tensor(self._standard(theta)).float()

        def loss(rows: Tensor) -> Tensor:
            natural = through(self._of_theta, of_theta[rows])
            logs = torch.addmm(natural[:, -1], through(self._of_x, of_x[rows]), natural[:, :-1].T)
            return torch.nn.functional.cross_entropy(logs, torch.arange(len(rows)))

        self._train(self._of_x + self._of_theta, loss, weights, steps)

    @torch.no_grad()
    def log_likelihood(self, data: Sequence[tuple[Array, Array]]) -> Callable[[Array], Array]:
        """For θ, (B, data sets): the mean over each one's rows and weights, up to a constant."""
        means = [
            weights @ through(self._of_x, self._scores(rows)).numpy() for rows, weights in data
        ]
        loadings = np.column_stack([means, np.ones(len(data))]).T
        layers = [layer.detach() for layer in self._of_theta]
        return lambda theta: (
            through(layers, torch.tensor(self._standard(theta)).float()).numpy() @ loadings
        )

    def summaries(self, simulations: int, effort: float) -> LearnedSummaries:
        """With a fixed basis beside the learned ones, whitened, and with a guess at their mean."""
        (last_theta, last_x), (theta, x, weights) = self._rounds[-1], self._all_rounds()
        layers = [layer.detach().numpy() for layer in self._of_x]
        width = len(layers[-1]) + x.shape[1] * self._bumps
        kept = last_theta[:: -(-len(last_theta) // _KEPT_THETA)][
            : _KEPT_THETA * (not self._is_for_any_data)
        ]
        identity = np.eye(width + 1, width)
        summaries = LearnedSummaries(
            self._names, simulations, self._scores, layers, identity, self._standard, [], kept
        )
        summaries = replace(summaries, whitening=_whitening(summaries(last_x)))
        return replace(summaries, guess_layers=self._guess(theta, summaries(x), weights, effort))

    def _guess(self, theta: Array, values: Array, weights: Array, effort: float) -> list[Array]:
        """Fitted to the mean at each θ, which is far less noisy than a row."""
        starts = np.flatnonzero(np.r_[True, np.diff(theta, axis=0).any(axis=1)])
        means = np.add.reduceat(values, starts) / np.diff(starts, append=len(theta))[:, None]
        inputs = torch.tensor(self._standard(theta[starts])).float()
        targets = torch.tensor(means).float()
        layers = self._new_layers(inputs.shape[1], means.shape[1], _HIDDEN_OF_THE_GUESS)

        def loss(rows: Tensor) -> Tensor:
            return torch.nn.functional.mse_loss(through(layers, inputs[rows]), targets[rows])

        steps = min(
            int(effort * _GUESS_STEPS * (1 + self._is_for_any_data)),
            _MOST_EPOCHS * len(starts) // BATCH,
        )
        self._train(layers, loss, np.add.reduceat(weights, starts), steps)
        return [layer.detach().double().numpy() for layer in layers]


def _whitening(values: Array) -> Array:
    """Its last row is the offset."""
    sd = values.std(axis=0)
    units = np.where(sd > 1e-5, sd.clip(np.median(sd)), np.inf)
    variances, axes = np.linalg.eigh(np.cov((values / units).T))
    kept = variances >= _NEGLIGIBLE * variances[-1]
    matrix = axes[:, kept] / np.sqrt(variances[kept].clip(1e-12)) / units[:, None]
    return np.vstack([matrix, -values.mean(axis=0) @ matrix])
