"""The one place where the fitter asks which kind of model it has."""

from typing import Any

from sbi_rui.core.arrays import Array
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences.base import RowWise
from sbi_rui.fitting.base import RowLoss
from sbi_rui.fitting.curves import CurveProblem
from sbi_rui.fitting.em import MixtureProblem, fit_by_em
from sbi_rui.fitting.of_regressions import RegressionLoss
from sbi_rui.fitting.of_summaries import SummaryProblem
from sbi_rui.fitting.problem import Problem
from sbi_rui.models import Model, Sample
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.multivariate.mixture import Mixture
from sbi_rui.models.nonlinear.base import NonlinearModel
from sbi_rui.models.regression.base import Regression
from sbi_rui.models.regression.starts import Whitener, whitener
from sbi_rui.spaces import Space

__all__ = ["bound", "problem_for"]


def problem_for(model: Model, sample: Sample) -> Problem:
    if isinstance(model, Regression):
        return _RegressionProblem(model, sample)
    if isinstance(model, Emulated):
        return SummaryProblem(model, sample)
    if isinstance(model, NonlinearModel):
        return CurveProblem(model, sample)
    return (MixtureProblem if isinstance(model, Mixture) else Problem)(model, sample)


def bound(model: Model, data: Any, counts: Any = None, *, is_whole: bool = False) -> Model:
    """The model with all that it takes from the data, or from a first fit to them. Data that are
    whole are all there will be, so that what they lack can be left out."""
    with_data = (model.bound_to_all if is_whole else model.bound_to)(data, counts)
    if with_data is model or not isinstance(with_data, Mixture):
        return with_data
    with one_thread():
        return with_data.with_floors(data, lambda *problem: fit_by_em(*problem)[0])


class _RegressionProblem(Problem):
    model: Regression

    @property
    def takes_newton_steps(self) -> bool:  # type: ignore[override]
        return not self.model.has_one_minimum

    def whitener(self) -> Whitener:
        return whitener(self.model.predictors, self.sample)

    def loss(self, divergence: RowWise, space: Space, near: Array) -> RowLoss:
        return RegressionLoss(self.model, divergence, self.sample, space, near)
