"""What the sets of a study must cover, and how well it is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.seeds import generator
from sbi_rui.divergences.affinity import Affinity
from sbi_rui.models import Simulator
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.given import unpacked
from sbi_rui.studies.convergence import convergence_diagnostics
from sbi_rui.studies.population import Population
from sbi_rui.studies.sources import Source

__all__ = ["StudyTarget", "find_target"]

_DATA_SETS = 1000  # pooled to stand for P*, so that their error is 3% of one data set's
_DATA_SETS_OF_COLUMNS = 400  # rows of several columns cannot be merged into bins
_MOST_NUMBERS = 8_000_000
_QUARTERS = 4


@dataclass(frozen=True)
class StudyTarget:
    """The projection `theta`.

    Attributes:
        population: P*, unless the study has no use for it.
        least: The population's distance from `theta`.
        pooled: How many simulated data sets stand for P*; 0 where it is known exactly.
        refits: The projection found again from each quarter of those data sets.
        origin: How `theta` was found, in words.
        unconverged: Warnings that `theta` may not exist, or is not pinned down.
    """

    theta: Array
    population: Population | None
    least: float
    pooled: int
    refits: Array
    origin: str
    unconverged: tuple[str, ...] = ()

    def diagnostics(self, n: int) -> list[str]:
        if self.population is None:
            return []
        texts, sample = list(self.unconverged), self.population.sample
        if len(self.refits) and self.pooled < 100:
            texts.append(
                f"At n = {n:,} only {self.pooled} data sets stand for the truth, so the "
                "projection's error is not far below the sets' width. Pass projection=."
            )
        if isinstance(self.population.divergence, Affinity) and sample.rows.ndim > 1:
            texts.append(
                "The true density of several columns was estimated from nearest neighbours, so "
                "the ν-approximate set is only roughly known. Rely on projection_coverage."
            )
        return texts


def find_target(
    source: Source, test: ModelTest, n: int, given: Any, groups: Any, *, sized: bool, seed: int
) -> StudyTarget:
    """`test` is any test of the study. `given` is the user's projection, or None."""
    model, divergence = test.model, test.divergence
    none = np.empty((0, len(test.space.names)))
    theta = None if given is None else _checked(given, test)
    is_simulated = isinstance(model, Simulator | Emulated)
    if is_simulated or (theta is not None and divergence.nu == 1 and not sized):
        if theta is None:
            raise InputError(
                "A Simulator's projection cannot be found more exactly than its own test finds "
                "it. Pass projection=, such as the θ that made the data."
            )
        return StudyTarget(theta, None, np.nan, 0, none, "was given")

    if exact := source.exact():
        population, pooled, quarters = Population(model, divergence, *exact), 0, []
        origin = "was computed from the distribution itself"
    else:
        rows, pooled = _pool(source, test, n, groups, seed)
        population = Population.of_rows(model, divergence, rows)
        quarters = [
            Population.of_rows(model, divergence, part) for part in np.array_split(rows, _QUARTERS)
        ]
        origin = (
            f"was fitted to {pooled:,} further data sets together, so its error is about "
            f"{pooled**-0.5:.0%} of that of a fit to one"
        )
    if theta is None:
        theta, refits = population.closest(seed), np.array([q.closest(seed) for q in quarters])
        diagnostics = convergence_diagnostics(population, theta, not pooled, seed)
    else:
        refits, origin, diagnostics = none, "was given", []
    if quarters and divergence.nu > 1:  # a quarter of the rows has four times the noise
        squares = [p.distance(theta[None])[0] ** 2 for p in (population, *quarters)]
        population.noise = max(0.0, float(np.mean(squares[1:]) - squares[0]) / (_QUARTERS - 1))
    least = float(population.distance(theta[None])[0])
    return StudyTarget(
        theta, population, least, pooled, refits.reshape(-1, len(theta)), origin, tuple(diagnostics)
    )


def _checked(given: Any, test: ModelTest) -> Array:
    batch = test.space.batch(given)[0]
    if len(batch) != 1:
        raise InputError(f"projection must be one θ, not {len(batch)}.")
    if not test.space.holds(batch, beyond_window=True)[0]:
        raise InputError(f"The projection ({test.space.describe(batch[0])}) is outside the model.")
    return batch[0]


def _pool(source: Source, test: ModelTest, n: int, groups: Any, seed: int) -> tuple[Array, int]:
    """Many data sets of n rows, rather than one long one, since P* may depend on n."""
    model, columns = test.model, test.sample.rows[0].size
    wanted = _DATA_SETS if columns == 1 else _DATA_SETS_OF_COLUMNS
    parts = []
    for k in range(max(_QUARTERS, min(wanted, _MOST_NUMBERS // (test.n_rows * columns)))):
        try:
            data = source.draw(n, generator(seed, "population", n, k))
            parts.append(model.read(unpacked(model, data, groups=groups).data))
        except Exception:  # the replicates meet the same failures, and report them
            continue
    if len(parts) < _QUARTERS:
        raise InputError("simulate fails too often for the projection to be found.")
    return model.prepare(np.concatenate(parts), None), len(parts)
