"""Universal inference, as Wasserman, Ramdas and Balakrishnan gave it."""

from dataclasses import dataclass

from sbi_rui.protocol import Verdict
from sbi_rui.thresholds.base import Terms, Threshold

__all__ = ["SplitLRT"]


@dataclass
class SplitLRT(Threshold):
    """p = min(1, exp(−n T̄)), for `kl` only. It is not robust: the model must hold the truth."""

    name = "split_lrt"
    validity = "at any sample size, but only if the model is right"
    e_value = True

    def judge(self, terms: Terms) -> Verdict:
        return Verdict.from_log_p(-terms.n * terms.mean().numpy())
