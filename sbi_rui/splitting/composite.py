"""Does one family fit at least as well as another?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sbi_rui.arrays import Array, generator
from sbi_rui.errors import InputError
from sbi_rui.minimise import minimise
from sbi_rui.models import Law, Model
from sbi_rui.models.base import as_model
from sbi_rui.models.univariate import Univariate
from sbi_rui.spaces import Cell
from sbi_rui.spaces.chart import Chart
from sbi_rui.splitting.single import SplitTest
from sbi_rui.splitting.split import split_test
from sbi_rui.thresholds import SplitLRT

__all__ = ["CompositeResult", "composite_test"]

_ROW_WISE = ("kl", "density_power", "l2")  # no integral in these involves both distributions
_ROUNDS = 10


@dataclass(frozen=True)
class CompositeResult:
    """`theta` is the member of the null family that attains `p_value`; `pilot` is its rival."""

    p_value: float
    theta: dict[str, float]
    pilot: dict[str, float]
    guarantee: str
    warnings: list[str]

    def __str__(self) -> str:
        lines = [f"p = {self.p_value:.4g}", self.guarantee]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def composite_test(
    data: Any,
    null: Model,
    alternative: Model,
    *,
    divergence: Any = "kl",
    threshold: Any = "studentized",
    counts: Any = None,
    test_fraction: float = 0.5,
    seed: int = 0,
) -> CompositeResult:
    """Test that the family `null` fits at least as well as the family `alternative`.

    The pilot comes from the alternative, and the p-value is the largest over the null family.
    Neither family need hold the truth. The other arguments are those of `split_test`.
    """
    null = as_model(null).bound_to(data)
    null.read(data)
    rival = split_test(
        data,
        alternative,
        divergence=divergence,
        threshold=threshold,
        counts=counts,
        test_fraction=test_fraction,
        seed=seed,
    )
    _require_comparable(null, rival)
    test = SplitTest(
        null,
        rival.test_rows,
        Law(rival.model, torch.tensor(rival.pilot[None])),
        divergence=rival.divergence,
        threshold=rival.threshold,
        counts=rival.test_counts,
        pilot_rows=rival.pilot_sample,
        seed=rival.seed,
    )
    best = _least_score(test, generator(seed, "composite"))
    warnings = test.warnings
    if test.space.at_window_edge(best[None]).any():
        warnings.append(
            "The largest p-value was found at the edge of the null family's search window, "
            "and may be larger beyond it. Give that family bounds."
        )
    return CompositeResult(
        test.p_value(best),
        dict(zip(test.space.names, best.tolist(), strict=True)),
        dict(zip(rival.space.names, rival.pilot.tolist(), strict=True)),
        _guarantee(test, rival.model),
        warnings,
    )


def _require_comparable(null: Model, rival: SplitTest) -> None:
    pair = null, rival.model
    if null.discrete != rival.model.discrete:
        raise InputError("One family is for counts and the other is not: they cannot be compared.")
    alike = all(isinstance(m, Univariate) for m in pair) or rival.divergence.name in _ROW_WISE
    if not alike and len({(type(m), str(m.settings.get("covariance"))) for m in pair}) > 1:
        raise InputError(f"{rival.divergence.name!r} cannot compare these families. Use 'kl'.")


def _least_score(test: SplitTest, rng: np.random.Generator) -> Array:
    """A miss here would make the p-value too small, so every cell is searched widely."""
    found = np.vstack([test.hints, *(_search(test, cell, rng) for cell in test.space.cells)])
    return found[test.score(found).argmin()]


def _search(test: SplitTest, cell: Cell, rng: np.random.Generator) -> Array:
    chart, width = Chart([cell]), len(cell.lower)

    def loss(z: Array, which: Array | None = None) -> Array:
        return np.arcsinh(test.score(chart.decode(z)).clip(-1e300))

    def near(z: Array, count: int) -> Array:
        """Points around each row of z, at every scale along every axis: (rows, count, width)."""
        shape = (len(z), count, width)
        return (z[:, None] + 10 ** rng.uniform(-4.5, -0.5, shape) * rng.normal(size=shape)).clip(
            0, 1
        )

    fits = chart.encode(cell.clip(test.hints))
    guesses = chart.encode(cell.clip(test.model.starts(test.sample, rng)))
    around = near(guesses, 1000 // len(guesses)).reshape(-1, width)
    z = np.vstack([guesses, around, near(fits, 300).reshape(-1, width), rng.random((1000, width))])
    z, value = minimise(loss, np.vstack([fits, z[loss(z).argsort()[:8]]]), iterations=60)
    for _ in range(_ROUNDS):  # scores with jumps or narrow valleys defeat slopes
        trials = np.concatenate([z[:, None], near(z, 40)], axis=1)
        values = loss(trials.reshape(-1, width)).reshape(len(z), -1)
        z, value = trials[np.arange(len(z)), values.argmin(axis=1)], values.min(axis=1)
    return chart.decode(minimise(loss, z[None, value.argmin()])[0])


def _guarantee(test: SplitTest, alternative: Model) -> str:
    divergence, names = test.divergence, (repr(test.model), repr(alternative))
    if isinstance(test.threshold, SplitLRT):
        claim = f"{names[0]} holds the truth"
    elif divergence.nu == 1:
        claim = f"{names[0]} fits at least as well as {names[1]} in {divergence.title}"
    else:
        claim = (
            f"ν = {divergence.nu:.3g} times the {divergence.title} from the truth to {names[0]} is "
            f"at most that to {names[1]}, which is a stronger claim than an equal fit"
        )
    return f"The null hypothesis is that {claim}. The p-value is valid {test.threshold.validity}."
