"""What is measured of a row. A poor choice costs width, and never coverage."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist
from torch import Tensor

from sbi_rui.core.archive import read_archive, understood, write_archive
from sbi_rui.core.arrays import Array, as_array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError

__all__ = ["KIND", "GivenSummaries", "LearnedSummaries", "NormalScores", "Standard", "through"]

KIND = "set of summaries"
_CLIP = 3.3  # in normal scores. A row beyond it has no more say than one that lies there.
_KNOTS = 265
_CHUNK = 4096
_BEYOND = 1.5  # times the widest gap between the θ that were trained on


def through(
    layers: list[Any], x: Any, silu: Callable[[Any], Any] = torch.nn.functional.silu
) -> Any:
    """A SiLU network, whose weights and biases alternate."""
    for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        x = silu(x @ weight + bias)
    return x @ layers[-2] + layers[-1]


@dataclass(frozen=True, eq=False)
class NormalScores:
    """Each column's rank among some simulated rows, as a normal score; and so many `bumps` of
    it."""

    quantiles: Array
    bumps: int

    @classmethod
    def among(cls, rows: Array, bumps: int) -> Self:
        levels = special.ndtr(np.linspace(-_CLIP, _CLIP, _KNOTS))
        return cls(np.quantile(rows, levels, axis=0, method="inverted_cdf"), bumps)

    @cached_property
    def _knots(self) -> list[tuple[Array, Array]]:
        """Values that tie share their mean score."""
        scores, knots = np.linspace(-_CLIP, _CLIP, len(self.quantiles)), []
        masses = np.exp(-(scores**2) / 2)
        for column in self.quantiles.T:
            values, which = np.unique(column, return_inverse=True)
            knots.append((values, np.bincount(which, masses * scores) / np.bincount(which, masses)))
        return knots

    def __call__(self, rows: Array) -> Tensor:
        """The scores, and then the bumps."""
        columns = [
            np.interp(column, *knots) for column, knots in zip(rows.T, self._knots, strict=True)
        ]
        scores = torch.tensor(np.array(columns), dtype=torch.float32).T
        if not self.bumps:
            return scores
        centres = torch.linspace(-_CLIP, _CLIP, self.bumps, dtype=torch.float32)
        gaps = (scores[..., None] - centres) / (centres[1] - centres[0])
        return torch.cat([scores, (-gaps.square().clamp_(max=60)).exp_().flatten(1)], dim=1)


@dataclass(frozen=True, eq=False)
class Standard:
    """θ as a network reads it: standardised, with its far values drawn in."""

    centre: Array
    sd: Array

    @classmethod
    def among(cls, theta: Array) -> Self:
        return cls(theta.mean(axis=0), np.where(np.ptp(theta, axis=0) > 0, theta.std(axis=0), 1))

    def __call__(self, theta: Array) -> Array:
        return 2 * np.arcsinh((theta - self.centre) / self.sd / 2)


@dataclass(frozen=True, eq=False, repr=False)
class LearnedSummaries:
    """Bounded functions of a row, from `learn_summaries`. Call it on rows for their (n, k) values.

    Attributes:
        names: The parameters of the simulator that they were learned for.
        simulations: The rows that they were trained on.
    """

    names: tuple[str, ...]
    simulations: int
    scores: NormalScores
    layers: list[Array]
    whitening: Array  # its last row is the offset
    standard: Standard
    guess_layers: list[Array]
    trained_on: Array  # some θ of the last round; none if that was the whole space

    @property
    def least_variance(self) -> float:
        """That any direction is taken to have, of its variance among the rows of the last round.
        One that hardly varies at the fit would otherwise swamp the rest, at other θ."""
        return 0.05 if len(self.trained_on) else 0.01

    def __call__(self, rows: Any) -> Array:
        x = as_array(rows, "The rows")
        if (x := x.reshape(len(x), -1)).shape[1] != (columns := self.scores.quantiles.shape[1]):
            raise InputError(
                f"These summaries were learned for rows of {columns} number(s), not {x.shape[1]}."
            )
        layers = list(map(torch.from_numpy, self.layers))

        def of_chunk(chunk: Array) -> Array:
            inputs = self.scores(chunk)
            outputs = torch.cat([through(layers, inputs), inputs[:, columns:]], dim=1)
            return outputs.double().numpy() @ self.whitening[:-1] + self.whitening[-1]

        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return in_chunks(of_chunk, x, _CHUNK)

    def guess(self, theta: Array) -> Array:
        """Their mean under each θ, as a network has it. The emulator mends its errors."""
        return through(self.guess_layers, self.standard(theta), lambda x: x * special.expit(x))

    def were_learned_for(self, theta: Array) -> bool:
        if not len(self.trained_on):
            return True
        known = self.standard(self.trained_on)
        widest = np.sort(cdist(known, known), axis=1)[:, min(3, len(known) - 1)].max()
        return bool(cdist(self.standard(theta[None]), known).min() <= _BEYOND * widest)

    def arrays(self) -> dict[str, Array]:
        numbered = {"layers": self.layers, "guess_layers": self.guess_layers}
        return {
            "names": np.array(self.names),
            "sizes": np.array([self.simulations, self.scores.bumps]),
            "quantiles": self.scores.quantiles,
            "whitening": self.whitening,
            "standard": np.array([self.standard.centre, self.standard.sd]),
            "trained_on": self.trained_on,
        } | {
            f"{name}/{k}": each for name, every in numbered.items() for k, each in enumerate(every)
        }

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Self:
        def numbered(name: str) -> list[Array]:
            return [
                arrays[f"{name}/{k}"] for k in range(sum(key.startswith(name) for key in arrays))
            ]

        simulations, bumps = arrays["sizes"].tolist()
        return cls(
            tuple(arrays["names"].tolist()),
            simulations,
            NormalScores(arrays["quantiles"], bumps),
            numbered("layers"),
            arrays["whitening"],
            Standard(*arrays["standard"]),
            numbered("guess_layers"),
            arrays["trained_on"],
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, for `load`."""
        write_archive(path, KIND, {}, self.arrays())

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        with understood(path, KIND):
            return cls.of(read_archive(path, KIND)[1])

    def __repr__(self) -> str:
        return f"<{self.whitening.shape[1]} summaries, learned from {self.simulations:,} rows>"


@dataclass(frozen=True)
class GivenSummaries:
    """A user's `function` of rows that have this `shape`."""

    function: Callable[[Array], Any]
    shape: tuple[int, ...]

    least_variance = 0.0

    def __call__(self, rows: Array) -> Array:
        try:
            returned = self.function(rows.reshape(len(rows), *self.shape).copy())
        except Exception as error:
            raise InputError(
                f"summaries failed on a NumPy array of {len(rows)} rows, with "
                f"{type(error).__name__}: {error}"
            ) from error
        values = as_array(returned, "What summaries returns")
        if values.ndim not in (1, 2) or len(values) != len(rows) or not values.size:
            raise InputError(
                f"summaries gave shape {values.shape} for {len(rows)} rows, and not (n, k). It "
                "must summarise each row by itself. Their means are then taken for you."
            )
        for row in rows[~np.isfinite(values.reshape(len(rows), -1)).all(axis=1)]:
            raise InputError(f"summaries gave NaN or infinity for the row {row}.")
        return values.reshape(len(rows), -1)

    @staticmethod
    def guess(theta: Array) -> Array:
        return np.zeros((len(theta), 1))

    def were_learned_for(self, theta: Array) -> bool:
        return True
