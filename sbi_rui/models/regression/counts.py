"""What regressions of counts share."""

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.models.regression.glm import GeneralisedLinear

__all__ = ["CountRegression"]


class CountRegression(GeneralisedLinear):
    discrete = may_be_overdispersed = True
    link, least = "log", 0

    def working(self, predictor: Array, rows: Array, scalar: float) -> tuple[Array, Array]:
        """The variance is mean + mean²/`scalar`."""
        rate = np.exp(predictor.clip(-30, 30))
        return rate / (1 + rate / scalar), rows[:, -1] / rate - 1
