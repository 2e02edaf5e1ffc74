"""A model that can be sampled but has no density."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, as_array, whole
from sbi_rui.core.borrowed import globally_seeded
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.models.custom.given_space import OnGivenSpace
from sbi_rui.models.custom.torch_priors import space_of
from sbi_rui.models.sample import Sample, as_rows
from sbi_rui.models.tags import Divergences, Work
from sbi_rui.spaces import Space

__all__ = ["IN_BLOCKS", "Simulator"]

Draw = Callable[[dict[str, float], int, np.random.Generator], Any]

IN_BLOCKS = (
    "The rows must be independent. Cut one long series into 50 or more blocks, each far longer "
    "than its memory, as with series.reshape(-1, 20), and have the simulator return such a block "
    "as one row."
)
_ON_FAILURE = "error", "drop"
_FEWEST_SIMULATIONS = 1000
_REDRAWS = 50  # calls that may make up for the rows that were dropped


class Simulator(OnGivenSpace):
    """A model that you can only draw from.

    Args:
        draw: `draw(theta, n, rng)` returns n independent rows for one θ, which is a dict of floats.
            A row may be a number or an array of any shape. It may draw from the NumPy generator
            `rng`, or from the global streams of NumPy, torch and Python, which are seeded.
        space: Where θ may lie, such as a `Box`.
        draws: Under `mmd`, the rows that stand for each θ.
        summaries: From `learn_summaries`, or a function from n rows to (n, k) numbers. By default
            they are learned for the data.
        simulations: The most rows that one fit or test may simulate. By default it takes 100,000
            to learn the summaries, and 130 for each observed row.
        on_failure: "drop" leaves out rows that are not finite. The model is then one for the rows
            that succeed.
    """

    divergences = Divergences(("summaries", "mmd"))
    is_users_code = True

    def __init__(
        self,
        draw: Draw,
        space: Space,
        draws: int = 400,
        *,
        summaries: Callable[[Array], Any] | None = None,
        simulations: int | None = None,
        on_failure: str = "error",
    ) -> None:
        if not callable(draw) or not isinstance(space, Space):
            raise InputError("Simulator takes a function and a space, such as Box(rate=(1, 9)).")
        if not (summaries is None or callable(summaries)):
            raise InputError(
                "summaries must come from learn_summaries or load, or be a function of the rows, "
                f"not {summaries!r}."
            )
        if on_failure not in _ON_FAILURE:
            raise unknown_name("on_failure", on_failure, _ON_FAILURE)
        self.work = Work(draws=whole(draws, "draws", 20))
        self.summaries, self._drops = summaries, on_failure == "drop"
        self.simulations = (
            None if simulations is None else whole(simulations, "simulations", _FEWEST_SIMULATIONS)
        )
        self._draw, self._space = draw, space
        super().__init__(
            draw=draw,
            space=space,
            draws=self.work.draws,
            summaries=summaries,
            simulations=self.simulations,
            on_failure=on_failure if self._drops else None,
        )

    @classmethod
    def batched(
        cls,
        simulate: Callable[[Tensor], Any],
        prior: Any,
        *,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """A simulator as the package sbi takes it.

        Args:
            simulate: Maps a (B, P) tensor to B rows, one for each θ.
            prior: A space, or a torch distribution whose support is a box. Only that box is used.
            names: Of a distribution's parameters. By default they are `theta_1`, `theta_2`, ….
            options: Those of `Simulator`.
        """
        if not callable(simulate):
            raise InputError(f"simulate must be a function of a batch of θ, not {simulate!r}.")
        return cls(_Batched(simulate), space_of(prior, names), **options)

    def with_summaries(self, summaries: Callable[[Array], Any]) -> Self:
        model = copy.copy(self)
        model.summaries, model.settings = summaries, self.settings | {"summaries": summaries}
        return model

    def capped_at(self, simulations: int) -> Self:
        model, cap = copy.copy(self), whole(simulations, "simulations", _FEWEST_SIMULATIONS)
        model.simulations, model.settings = cap, self.settings | {"simulations": cap}
        return model

    @property
    def is_batched(self) -> bool:
        return isinstance(self._draw, _Batched)

    def read(self, data: Any) -> Array:
        """A row that is an array is laid out flat."""
        if hasattr(data, "columns") or (rows := as_array(data, "The data")).ndim < 3:
            return as_rows(data, None)
        return as_rows(rows.reshape(len(rows), -1), None)

    def log_density(self, theta: Tensor, x: Tensor) -> Tensor:
        raise InputError("A Simulator has no density. Use fit, split_test or sharp_test.")

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        return self._space.sample(64, rng)

    def typical_rows(self, theta: Tensor, n: int, rng: np.random.Generator) -> Array:
        at, rows = theta.numpy().reshape(1, -1), []
        for _ in range(_REDRAWS):
            drawn = self.rows_at(at, n, rng)[0].reshape(n, -1)
            rows.append(drawn[np.isfinite(drawn).all(axis=1)])
            if len(every := np.vstack(rows)) >= n:
                return every[:n, 0] if every.shape[1] == 1 else every[:n]
        raise self._failure(at[0], "gave NaN or infinity in nearly all rows", "")

    def rows_at(self, theta: Array, count: int, rng: np.random.Generator) -> Array:
        """(B, count, …). A row that is to be dropped is not finite."""
        with globally_seeded(int(copy.deepcopy(rng).integers(2**62))), torch.no_grad():
            if isinstance(self._draw, _Batched):
                rows = self._of_a_batch(self._draw, theta, count)
            else:
                rows = self._one_by_one(theta, count, rng)
        rng.random()  # so that the next call differs, even if this one used only global streams
        if not self._drops:
            for culprit in theta[~np.isfinite(rows.reshape(len(theta), -1)).all(axis=1)]:
                remedy = " To leave such rows out, give on_failure='drop'."
                raise self._failure(culprit, "gave NaN or infinity", remedy)
        return rows

    def _one_by_one(self, theta: Array, count: int, rng: np.random.Generator) -> Array:
        batches: list[Array] = []
        for at in theta:
            named = dict(zip(self._space.names, at.tolist(), strict=True))
            batches.append(self._checked(lambda: self._draw(named, count, rng), at, count))  # noqa: B023
            if (shape := batches[-1].shape) != batches[0].shape:
                raise self._failure(at, f"gave shape {shape} after {batches[0].shape}", "")
        return np.array(batches)

    def _of_a_batch(self, batched: "_Batched", theta: Array, count: int) -> Array:
        try:
            repeated = theta.repeat(count, axis=0)
            rows = self._checked(lambda: batched.of(repeated), theta[0], len(repeated))
        except InputError as error:
            for at in theta[:, None] if error.__cause__ and len(theta) > 1 else ():  # which θ?
                self._of_a_batch(batched, at, count)
            raise
        return rows.reshape(len(theta), count, *rows.shape[1:])

    def _checked(self, simulate: Callable[[], Any], theta: Array, count: int) -> Array:
        try:
            rows = as_array(simulate(), "What it returns")
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise self._failure(theta, f"failed ({cause})", "") from error
        if rows.shape[:1] != (count,) or not rows.size:
            remedy = " The first axis must run over the rows."
            raise self._failure(theta, f"gave shape {rows.shape} for n = {count} rows", remedy)
        return rows

    def _failure(self, theta: Array, what: str, remedy: str) -> InputError:
        return InputError(
            f"The simulator {what} at θ = ({self._space.describe(theta)}). Mend it, or narrow the "
            f"space.{remedy}"
        )


@dataclass(repr=False)
class _Batched:
    simulate: Callable[[Tensor], Any]

    def of(self, theta: Array) -> Any:
        return self.simulate(torch.tensor(theta, dtype=torch.get_default_dtype()))

    def __call__(self, theta: dict[str, float], n: int, rng: np.random.Generator) -> Any:
        return self.of(np.tile(list(theta.values()), (n, 1)))

    def __repr__(self) -> str:
        return getattr(self.simulate, "__name__", None) or repr(self.simulate)
