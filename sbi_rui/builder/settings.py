"""The checked settings of a build."""

from dataclasses import dataclass
from typing import Any

from sbi_rui.core import limits
from sbi_rui.core.arrays import fraction, whole
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.proposals import Proposal, as_proposal
from sbi_rui.protocol import InvertibleTest
from sbi_rui.surrogates import Surrogate, as_surrogate

__all__ = ["Settings", "plan_rounds"]

_LEAST_A_ROUND = 10


@dataclass(frozen=True)
class Settings:
    """`plan` holds the exact tests of each round; refining a set appends to it."""

    alpha: float
    plan: tuple[int, ...]
    proposal: Proposal
    surrogate: Surrogate
    target: str
    features: str
    seed: int
    audit_budget: int | None

    @classmethod
    def checked(
        cls,
        test: InvertibleTest,
        *,
        alpha: float,
        budget: int | None,
        rounds: int | None,
        proposal: Any,
        surrogate: Any,
        target: str,
        features: str,
        seed: int,
        audit_budget: int | None,
    ) -> "Settings":
        test.boundary(alpha)
        if target not in ("score", "indicator"):
            raise unknown_name("target", target, ("score", "indicator"))
        if features not in ("auto", "theta", "fingerprint"):
            raise unknown_name("features", features, ("auto", "theta", "fingerprint"))
        if budget is None:
            budget = min(1000 + 1500 * test.space.dim, 80_000)
        return cls(
            fraction(alpha, "alpha"),
            plan_rounds(budget, rounds, usual=8),
            as_proposal(proposal),
            as_surrogate(surrogate),
            target,
            ("fingerprint" if test.has_fingerprint else "theta")
            if features == "auto"
            else features,
            whole(seed, "seed", 0),
            None if audit_budget is None else whole(audit_budget, "audit_budget", 1000),
        )

    @property
    def budget(self) -> int:
        return sum(self.plan)


def plan_rounds(budget: int, rounds: int | None, usual: int) -> tuple[int, ...]:
    budget = whole(budget, "budget", _LEAST_A_ROUND)
    limits.refuse_above(limits.MAX_BUDGET, budget, "budget")
    rounds = max(1, min(usual, budget // 50)) if rounds is None else whole(rounds, "rounds")
    if budget < _LEAST_A_ROUND * rounds:
        raise InputError(
            f"budget={budget} is too small for rounds={rounds}: each takes {_LEAST_A_ROUND} tests."
        )
    return tuple(budget // rounds + (k < budget % rounds) for k in range(rounds))
