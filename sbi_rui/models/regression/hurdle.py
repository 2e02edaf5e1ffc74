"""Hurdle regression (Mullahy, 1986)."""

from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.models.regression.zero_modified import Pair, ZeroModified

__all__ = ["HurdleRegression"]


class HurdleRegression(ZeroModified):
    """One regression decides whether a count is above 0, and another how large it then is.

    Args:
        formula: Such as "art ~ fem + ment | ment". The terms before the | act on the log mean of
            the family, before it is cut off at 0. Those after it act on the log odds of a count
            above 0, as in R's pscl, and their coefficients begin `hurdle_`. With no |, those odds
            are the same for all rows.
        family: "poisson" or "negative_binomial".
        coef: By name, a coefficient's bounds, or a number that fixes it.
        size: The same for the Negative Binomial's size.
    """

    prefix, second_part = "hurdle_", "counts above 0"

    binary_predictors = (1,)
    vanishing_part = None

    def logs(self, log_zero: Tensor, odds: Tensor) -> Pair:
        return logsigmoid(-odds), logsigmoid(odds) - log_zero.expm1().neg_().log_()

    def slopes(self, log_zero: Tensor, odds: Tensor) -> tuple[Pair, Pair]:
        return (0 * odds, -odds.sigmoid()), (1 / log_zero.neg().expm1_(), odds.neg().sigmoid_())

    def signs(self, rows: Array) -> Array:
        return 4.0 * (rows[:, -1] > 0) - 2

    def check_all_responses(self, y: Array) -> None:
        if y.all() or not y.any():
            problem = f"A hurdle needs both zeros and larger counts, but {self.response_name} is"
            if not y.all():
                raise InputError(f"{problem} always 0.")
            raise InputError(
                f"{problem} never 0. Use a NegativeBinomialRegression, perhaps of the count less 1."
            )
