"""The checked settings of a build."""

from dataclasses import dataclass
from typing import Any

from sbi_rui.core import limits
from sbi_rui.core.arrays import fraction, positive, whole
from sbi_rui.core.errors import InputError, unknown_name
from sbi_rui.proposals import Proposal, Uncertain, as_proposal
from sbi_rui.protocol import InvertibleTest
from sbi_rui.surrogates import GP, MLP, Surrogate, as_surrogate

__all__ = ["SPOT_CHECKS", "Settings", "directions_of", "plan_rounds", "usual_budget"]

_LEAST_A_ROUND, _LEAST_TOTAL = 10, 20
_FEW = 1200  # labels, up to which a Gaussian process beats the network, and is quick enough
_IF_EXPENSIVE = 4.0  # times the usual training, which costs little beside expensive tests
_BATCHES = 12  # for a Gaussian process. More would use each test better, but run fewer at once.
_AUDIT, _MOST_AUDIT = 0.2, 2000  # its share of a total budget
SPOT_CHECKS = 2  # of a total budget, which tell on resuming that the test is still the same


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
    total_budget: int | None = None
    effort: float = 1.0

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
        total_budget: int | None,
        effort: float,
    ) -> "Settings":
        test.boundary(alpha)
        if target not in ("score", "indicator"):
            raise unknown_name("target", target, ("score", "indicator"))
        if features not in ("auto", "theta", "fingerprint"):
            raise unknown_name("features", features, ("auto", "theta", "fingerprint"))
        plan, surrogate, audit_tests = _shares(
            test, budget, rounds, surrogate, audit_budget, total_budget
        )
        if isinstance(proposal, str) and proposal == "auto":
            proposal = "uncertain" if isinstance(surrogate, GP) else "boundary"
        proposal = as_proposal(proposal)
        if isinstance(proposal, Uncertain) and not isinstance(surrogate, GP):
            raise InputError("The proposal 'uncertain' needs a surrogate that has an sd: use 'gp'.")
        if total_budget is not None and target != "score":
            raise InputError("A total_budget needs a calibrated surrogate: use target='score'.")
        return cls(
            fraction(alpha, "alpha"),
            plan,
            proposal,
            surrogate,
            target,
            _usual_features(test, surrogate) if features == "auto" else features,
            whole(seed, "seed", 0),
            audit_tests,
            None if total_budget is None else int(total_budget),
            positive(effort, "effort"),
        )

    @property
    def budget(self) -> int:
        return sum(self.plan)

    @property
    def knows_its_error(self) -> bool:
        """Whether the surrogate does, so that no label need be held out to calibrate it."""
        return isinstance(self.surrogate, GP)

    @property
    def kept_for_audit(self) -> int:
        return self.audit_budget or 0


def _usual_features(test: InvertibleTest, surrogate: Surrogate) -> str:
    """A Gaussian process does better with θ, unless many θ share a distribution."""
    hints, is_mixture = test.learning_hints, test.search_hints.exchangeable is not None
    is_regular = isinstance(surrogate, GP) and hints.has_cusp and not is_mixture
    return "fingerprint" if hints.prefers_fingerprint and not is_regular else "theta"


def _shares(
    test: InvertibleTest, budget: Any, rounds: Any, surrogate: Any, audit: Any, total: Any
) -> tuple[tuple[int, ...], Surrogate, int | None]:
    """The plan, the surrogate that suits it, and the audit's tests."""
    if total is None:
        audit = None if audit is None else whole(audit, "audit_budget", 1000)
    else:
        free = whole(total, "total_budget", _LEAST_TOTAL + len(test.space.points))
        free -= len(test.space.points) + SPOT_CHECKS
        audit = whole(
            min(_AUDIT * free, _MOST_AUDIT) // 1 if audit is None else audit, "audit_budget", 2
        )
        budget = free - audit if budget is None else whole(budget, "budget")
        if budget + audit > free or budget < _LEAST_A_ROUND:
            raise InputError(
                f"total_budget={total} leaves {free} tests for budget and audit_budget together, "
                f"and the budget must be at least {_LEAST_A_ROUND}. Leave both out."
            )
    if isinstance(surrogate, str) and surrogate == "auto":
        surrogate = (
            MLP() if total is None else GP() if budget <= _FEW else MLP(effort=_IF_EXPENSIVE)
        )
    surrogate = as_surrogate(surrogate)
    dim = directions_of(test)
    if not isinstance(surrogate, GP):
        usual = 4 if budget is None and dim < test.space.dim else 8  # it then only has to screen
        budget = usual_budget(dim) if budget is None else budget
        return plan_rounds(budget, rounds, usual), surrogate, audit
    budget = whole(
        min(50 + 125 * dim, _FEW) if budget is None else budget, "budget", _LEAST_A_ROUND
    )
    rounds = min(_BATCHES, budget // _LEAST_A_ROUND) if rounds is None else rounds
    return plan_rounds(budget, rounds, usual=_BATCHES), surrogate, audit


def directions_of(test: InvertibleTest) -> int:
    """Those that a surrogate has to learn."""
    return test.learning_hints.directions or test.space.dim


def usual_budget(dim: int) -> int:
    return min(1000 + 1500 * dim, 80_000)


def plan_rounds(budget: int, rounds: int | None, usual: int) -> tuple[int, ...]:
    budget = whole(budget, "budget", _LEAST_A_ROUND)
    limits.refuse_above(limits.MAX_BUDGET, budget, "budget")
    rounds = max(1, min(usual, budget // 50)) if rounds is None else whole(rounds, "rounds")
    if budget < _LEAST_A_ROUND * rounds:
        raise InputError(
            f"budget={budget} is too small for rounds={rounds}: each takes {_LEAST_A_ROUND} tests."
        )
    return tuple(budget // rounds + (k < budget % rounds) for k in range(rounds))
