"""A simulator once its summaries s and their mean μ(θ) are known. A row's loss is ½|s − μ(θ)|².

Its rows are the whitened summaries, and minus that loss stands for its log density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.custom.given_space import OnGivenSpace
from sbi_rui.models.custom.simulator import Simulator
from sbi_rui.models.sample import Sample
from sbi_rui.models.smooth import SmoothModel
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.spaces import Space

__all__ = ["Emulated", "Simulations"]

_STARTS = 24, 4  # among the plausible θ, and anywhere
_TOO_WIDE = 1.5  # times what the data alone would allow


class Emulator(Protocol):
    """`simulation/emulator.py` has the meanings."""

    centre: Array
    whitening: Array

    def mean(self, theta: Array) -> Array: ...

    def covariance(self, theta: Array) -> Array: ...

    def total_variance(self, theta: Array) -> Array: ...

    def against(
        self, theta: Array, reference: Array, observed: Array
    ) -> tuple[Array, Array, Array]: ...

    def changes(
        self, theta: Array, steps: Array, observed: Array
    ) -> tuple[Array, Array, Array]: ...


class Simulations(NamedTuple):
    """What the simulations showed, besides the emulator.

    Attributes:
        rows: How many there were.
        widening: About the factor by which the emulator's error widens an interval.
        is_foreign: Whether the fit lies outside what the summaries were learned for.
        is_repeatable: Whether the seed decided the simulator's draws.
        plausible: θ all over the set, the best first.
        deviations: Of the whitened summaries from their mean, in fresh rows near the fit.
        shrinking: The part of the whitening that allows for the data's outliers.
        examples: Some of the simulator's own rows at the fit.
    """

    rows: int
    widening: float
    is_foreign: bool
    is_repeatable: bool
    plausible: Array
    deviations: Array
    shrinking: Array
    examples: Array


class _Summarised(np.ndarray):
    """Rows that are whitened summaries already."""


class Emulated(OnGivenSpace, SmoothModel):
    """That of a saved set has no `simulator`, nor any `summaries` that were the user's code.

    Attributes:
        covariance: Of a row, under the simulator near the fit.
    """

    divergences = Divergences(("summaries",))
    work = Work(fixed=20_000)
    plausible: Array

    def __init__(
        self,
        simulator: Simulator | None,
        summaries: Callable[[Array], Array] | None,
        emulator: Emulator,
        simulations: Simulations,
        space: Space,
        title: str,
    ) -> None:
        super().__init__()
        self.simulator, self.summaries, self.emulator = simulator, summaries, emulator
        self.simulations, self._space, self._title = simulations, space, title
        self.plausible, deviations = simulations.plausible, simulations.deviations
        self.covariance = deviations.T @ deviations / max(len(deviations), 1)

    def read(self, data: Any) -> Array:
        if isinstance(data, _Summarised):
            return np.asarray(data)
        if self.simulator is None or self.summaries is None:
            raise InputError("A saved set has no simulator, and so cannot read new rows.")
        return self.summarised(self.simulator.read(data))

    def summarised(self, rows: Array) -> Array:
        assert self.summaries is not None
        values = self.summaries(rows.reshape(len(rows), -1))
        return (values - self.emulator.centre) @ self.emulator.whitening

    def present(self, rows: Array) -> Any:
        return rows.view(_Summarised)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        mean = torch.from_numpy(self.emulator.mean(theta.numpy()))
        return (
            (mean @ x.T)
            .sub_(mean.square().sum(dim=1, keepdim=True) / 2)
            .sub_(x.square().sum(dim=1) / 2)
        )

    def why_not_smooth(self, theta: Tensor) -> str | None:
        return None

    def trimmed(self, sample: Sample) -> Sample:
        return sample

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return np.vstack([self.plausible[: _STARTS[0]], self._space.sample(_STARTS[1], rng)])

    def candidates(
        self, sample: Sample, near: Array, count: int, rng: np.random.Generator
    ) -> Array:
        return rng.permutation(self.plausible)[:count]

    def tallies(self, sample: Sample) -> dict[str, int]:
        return {"n_simulations": self.simulations.rows}

    def cautions(self, sample: Sample, rows: str) -> list[str]:
        texts = []
        if self.simulations.is_foreign:
            texts.append(
                "These data lie outside what the summaries were learned for. The intervals still "
                "hold, but may be wide. For narrower ones, learn the summaries anew."
            )
        if not self.simulations.is_repeatable:
            texts.append(
                "The simulator has randomness that the seed does not reach. The intervals hold, "
                "but another run gives slightly other ones. To repeat them, draw from rng."
            )
        if self.simulations.widening > _TOO_WIDE:
            texts.append(self.too_few_simulations)
        return texts

    @property
    def too_few_simulations(self) -> str:
        return (
            f"The {self.simulations.rows:,} simulated rows leave the intervals much wider than the "
            "data would. They still hold. For narrower ones, raise simulations."
        )

    def __repr__(self) -> str:
        return self._title
