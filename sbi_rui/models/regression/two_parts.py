"""A regression with a second linear predictor: the log odds of a part that the data may lack."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.design.formula import INTERCEPT
from sbi_rui.models.design.parts import EVENT, TwoPartFormula, event_term, parts_of
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.predictors import Linear
from sbi_rui.models.sample import Sample
from sbi_rui.models.smooth import VanishingPart

__all__ = ["TwoParts"]

_GONE = -40.0  # log odds that stand for −∞
_NO_ROWS = 0.01  # the second part has vanished if it expects fewer
# The sds of random starts' log odds. Steep ones find the fits that set a few rows apart.
_STEEPNESS = np.array([1, 2, 4, 8, 16])
_STEEP_STARTS, _MOST_STEEP_STARTS = 6, 36  # for each of the second part's covariates past the first


class TwoParts(Regression):
    """The names of the second part's coefficients begin with the `prefix`."""

    formula: str
    prefix: str
    second_part: str  # what it gives the odds of
    event: str | None = None
    needs_second = True  # if so, without a | that part has an intercept alone

    def __init__(self, formula: str, coef: Any, **settings: Any) -> None:
        self._texts = parts_of(formula)
        if self.needs_second and len(self._texts) == 1:
            self._texts.append(f"{formula.partition('~')[0]}~ 1")
        if coef is not None and not hasattr(coef, "keys"):
            raise InputError("coef must be a dict by name, such as {'Intercept': (-5, 5)}.")
        super().__init__(coef=coef, formula=formula)
        self.settings = {"formula": formula, **settings, "coef": self.settings["coef"]}

    @abstractmethod
    def signs(self, rows: Array) -> Array:
        """By row, rough log odds for the second part."""

    @property
    def one_formula(self) -> str:
        further = [f"({text.partition('~')[2]})" for text in self._texts[1:]]
        further += [] if self.event is None else [event_term(self.event)]
        return " + ".join([self._texts[0], *further])

    def _coding_of(self, data: Any, is_whole: bool, weights: Array | None) -> TwoPartFormula:
        return TwoPartFormula.of(self._texts, self.prefix, self.event, data, is_whole, weights)

    def in_order(self, columns: list[str]) -> list[str]:
        return sorted(columns, key=lambda name: (name == EVENT, name.startswith(self.prefix)))

    def linear_predictors(self) -> list[Linear]:
        columns = [name for name in self.columns or () if name != EVENT]
        first = [name for name in columns if not name.startswith(self.prefix)]
        names = [[INTERCEPT, *first], [self.prefix + INTERCEPT, *columns[len(first) :]]]
        return Linear.side_by_side(names[: len(self._texts)], self.settings["coef"], self.implied)

    @property
    def vanishing_part(self) -> VanishingPart | None:
        """The second part can vanish if nothing bounds its intercept."""
        second = self.predictors.linear[1:]
        if not (second and second[0].is_free[0] and second[0].is_unbounded[0]):
            return None
        intercept, *slopes = np.arange(len(self.predictors.names))[self.predictors.blocks[1]]
        words = f"a fit with no {self.second_part}"
        return VanishingPart(intercept, _GONE, np.array(slopes, int), words)

    def guess(self, rows: Array, weights: Array) -> Array:
        heights = [self.linked(rows[:, -1]), self.signs(rows)]
        pairs = zip(self.predictors.linear, heights, strict=False)
        lines = [linear.least_squares(rows, weights, y) for linear, y in pairs]  # type: ignore[arg-type]
        return self.predictors.pack(*lines, *[1.0] * len(self.predictors.scalars))

    def starts(self, sample: Sample, rng: np.random.Generator) -> Array:
        """A robust guess, the plain one, and that with the second part faint, and at random."""
        plain = super().starts(sample, rng)
        if len(self.predictors.linear) == 1 or not self.predictors.linear[1].names:
            return plain
        odds = np.vstack([np.full(len(sample.rows), -4.0), self._tilted(sample, _STEEPNESS, rng)])
        return np.vstack([plain, self._with_odds(plain[-1], sample, odds)])

    def moves(self, sample: Sample, fits: Array, effort: float, rng: np.random.Generator) -> Array:
        """Each further covariate gives the second part more ways to set a few rows apart."""
        further = sum(len(linear.names) for linear in self.predictors.linear[1:]) - 2
        if (count := int(effort * min(_STEEP_STARTS * further, _MOST_STEEP_STARTS))) <= 0:
            return fits[:0]
        odds = self._tilted(sample, np.full(count, _STEEPNESS[-1]), rng)
        return self._with_odds(fits[0], sample, odds)

    def _tilted(self, sample: Sample, sds: Array, rng: np.random.Generator) -> Array:
        """For each sd, log odds by row that rise in a random direction, and are mostly negative."""
        linear = self.predictors.linear[1]
        basis, determined = linear.whitening(sample)
        directions = rng.standard_normal((len(sds), len(linear.names))) * determined @ basis.T
        heights = directions @ linear.design(sample.rows).T
        heights = (heights - heights.mean(axis=1)[:, None]) / (heights.std(axis=1)[:, None] + 1e-9)
        return sds[:, None] * (heights - rng.uniform(0.5, 2, (len(heights), 1)))

    def _with_odds(self, fit: Array, sample: Sample, odds: Array) -> Array:
        linear = self.predictors.linear[1]
        theta = np.tile(fit, (len(odds), 1))
        lines = [linear.least_squares(sample.rows, sample.weights, heights) for heights in odds]
        theta[:, self.predictors.blocks[1]] = lines
        return theta

    def lost_parts(self, fits: Array, sample: Sample) -> list[str]:
        if len(self.predictors.linear) == 1:
            return []
        odds = self.predictors.at(torch.tensor(fits), torch.tensor(sample.rows))[1]
        if not (is_lost := odds.sigmoid().numpy() @ sample.counts < _NO_ROWS).any():
            return []
        which = "The best fit" if is_lost[0] else "A fit that cannot be rejected"
        return [
            f"{which} has no {self.second_part} at all. That part of the model has vanished there, "
            f"so the data do not determine the {self.prefix} coefficients."
        ]
