"""The test: the one place where the statistics and the set builder meet."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import special

from sbi_rui.core.arrays import Array, as_array, fraction
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError
from sbi_rui.core.progress import advance
from sbi_rui.hints import Costs, Description, LearningHints, SearchHints, rotated
from sbi_rui.spaces import Space

__all__ = ["InvertibleTest", "ScoreTest", "Verdict", "blame", "boundary_of"]

_LOG_P_CAP = -1e-6  # past this, Φ⁻¹(1 − p) dives to −∞, and is continued gently instead


def boundary_of(alpha: float) -> float:
    """The largest score of a member of the level-α set."""
    return float(-special.ndtri(fraction(alpha, "alpha")))


class Verdict(NamedTuple):
    """A test's answer for a batch. `log_p` exceeds 0 where a rule's p-value is capped at 1."""

    score: Array
    log_p: Array

    @classmethod
    def from_score(cls, score: Array) -> "Verdict":
        log_p = torch.from_numpy(score.clip(max=30) * 0.5**0.5).erfc_().mul_(0.5).log_().numpy()
        far = score > 30  # only here is the slower function needed
        log_p[far] = special.log_ndtr(-score[far])
        return cls(score, log_p)

    @classmethod
    def from_log_p(cls, log_p: Array) -> "Verdict":
        capped = np.minimum(log_p, _LOG_P_CAP)
        excess = np.clip(log_p, _LOG_P_CAP, 1e300) - _LOG_P_CAP
        return cls(-special.ndtri_exp(capped) - np.arcsinh(excess), log_p)

    @classmethod
    def in_chunks(cls, judge: Callable[[Array], "Verdict"], theta: Array, size: int) -> "Verdict":
        return judge(theta) if len(theta) <= size else cls(*in_chunks(judge, theta, size, axis=1))


class InvertibleTest(ABC):
    """A p-value for every θ of a `space`. A subclass supplies `verdict`, and `constraints` if it is
    the strictest of several tests. All else is optional, and most of it travels in records."""

    space: Space
    guarantee: str
    only_alpha: float | None = None  # set by a test whose scores mean something at one level only

    @abstractmethod
    def verdict(self, theta: Array) -> Verdict:
        """The answer for a batch, (B, P), that lies in the model."""

    def constraints(self, theta: Array, boundary: float) -> Array:
        """Their slacks, (B, C), all of which a member has at 0 or above. An optimiser needs each
        by itself, since it would stall on the kinks of their minimum."""
        return boundary - self.scores(theta)[:, None]

    @property
    def estimate(self) -> Array | None:
        """A point estimate to show beside the intervals."""
        return None

    @property
    def warnings(self) -> list[str]:
        return []

    @property
    def costs(self) -> Costs:
        return Costs()

    @property
    def search_hints(self) -> SearchHints:
        none = np.empty((0, len(self.space.names)))
        return SearchHints.only(none if self.estimate is None else self.estimate[None])

    @property
    def learning_hints(self) -> LearningHints:
        return LearningHints()

    @property
    def description(self) -> Description:
        return Description()

    @property
    def runs_users_code(self) -> bool:
        return False

    def require_unchanged(self) -> None:  # noqa: B027
        """Refuse to go on if a user's function has changed since something was fitted with it."""

    def within(self, space: Space) -> Self:
        """The same test with another search window."""
        if space is self.space:
            return self
        moved = copy.copy(self)
        moved.space = space
        return moved

    def relabelled(self, theta: Array) -> Array:
        """Other θ, (any number, P), that have the same score as one of the batch."""
        columns = self.search_hints.exchangeable
        return theta[:0] if columns is None else rotated(theta, columns)

    def window_holding(self, theta: Array) -> Space:
        """The window, widened to hold these θ under every labelling."""
        return self.space.including(np.vstack([theta, self.relabelled(theta)]))

    def scores(self, theta: Array) -> Array:
        """`score` for a checked batch."""
        return self._judge(theta).score

    def score(self, theta: Any) -> float | Array:
        """Φ⁻¹(1 − p), which keeps growing where p underflows. It is +∞ outside the model."""
        self.require_unchanged()
        batch, single = self.space.batch(theta)
        score = self._judge(batch).score
        return float(score[0]) if single else score

    def p_value(self, theta: Any) -> float | Array:
        self.require_unchanged()
        batch, single = self.space.batch(theta)
        p = np.exp(np.minimum(self._judge(batch).log_p, 0))
        return float(p[0]) if single else p

    def contains(self, theta: Any, alpha: float = 0.05) -> bool | Array:
        """Whether θ is not rejected at level α."""
        boundary = self.boundary(alpha)
        return self.score(theta) <= boundary

    def boundary(self, alpha: float) -> float:
        if self.only_alpha not in (None, fraction(alpha, "alpha")):
            raise InputError(f"This test answers only at alpha={self.only_alpha:g}.")
        return boundary_of(alpha)

    def _judge(self, theta: Array) -> Verdict:
        inside = self.space.holds(theta, beyond_window=True)
        advance(int(inside.sum()) if self.costs.is_exact else 0)
        if len(theta) and inside.all():
            return blame(self.verdict, theta, self.space)
        score, log_p = np.full(len(theta), np.inf), np.full(len(theta), -np.inf)
        if inside.any():
            score[inside], log_p[inside] = blame(self.verdict, theta[inside], self.space)
        return Verdict(score, log_p)


def blame(function: Callable[[Array], Any], theta: Array, space: Space) -> Any:
    """Call `function` on a batch. If it raises or gives NaN, report a θ at which it does."""
    try:
        with torch.no_grad():
            answer = function(theta)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if len(theta) == 1:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise InputError(
                f"The model or score failed at θ = ({space.describe(theta[0])}) with {cause}"
            ) from error
        for half in np.array_split(theta, 2):
            blame(function, half, space)
        raise InputError(
            f"The model or score failed on a batch of {len(theta)} θ, but not on its halves, "
            f"so check how it broadcasts: {error}"
        ) from error
    missing = np.isnan(answer.score if isinstance(answer, Verdict) else answer)
    if missing.any():
        culprit = space.describe(theta[np.argwhere(missing)[0, 0]])
        raise InputError(
            f"The model or score gave NaN at θ = ({culprit}). NaN is not a rejection: "
            "mend the model, or leave such θ out of the space."
        )
    return answer


class ScoreTest(InvertibleTest):
    """Invert any test. `score` maps a float64 tensor, (B, P), to Φ⁻¹(1 − p), (B,).

    It may return NumPy, and needs no gradient. A function that fails on a tensor is given a NumPy
    array instead. `hint` is a θ thought to be a member, or several.
    """

    guarantee = (
        "The set holds every θ that the supplied score does not reject. "
        "It covers whatever that test covers."
    )

    def __init__(self, score: Callable[[Any], Any], space: Space, *, hint: Any = None) -> None:
        if not callable(score) or not isinstance(space, Space):
            raise InputError("ScoreTest takes a function and a space, such as Box(x=(0, 1)).")
        self.function, self.space = score, space
        self._takes_tensors: bool | None = None
        self.hints = np.empty((0, len(space.names))) if hint is None else space.batch(hint)[0]
        for theta in self.hints[~space.holds(self.hints)]:
            raise InputError(f"The hint ({space.describe(theta)}) lies outside the space {space}.")

    @property
    def runs_users_code(self) -> bool:
        return True

    @property
    def estimate(self) -> Array | None:
        return self.hints[0] if len(self.hints) else None

    @property
    def search_hints(self) -> SearchHints:
        bounded = dict.fromkeys(self.space.box_names, (-np.inf, np.inf))
        return replace(SearchHints.only(self.hints), given_bounds=bounded)

    def verdict(self, theta: Array) -> Verdict:
        score = as_array(self._call(theta), "The score")
        if score.size != len(theta):
            raise InputError(
                f"The score gave shape {score.shape} for {len(theta)} θ, not one each."
            )
        return Verdict.from_score(score.ravel())

    def _call(self, theta: Array) -> Any:
        if self._takes_tensors is not None:
            return self.function(torch.tensor(theta) if self._takes_tensors else theta.copy())
        try:
            answer, self._takes_tensors = self.function(torch.tensor(theta)), True
        except Exception as error:
            try:
                answer, self._takes_tensors = self.function(theta.copy()), False
            except Exception:
                raise error from None
        return answer
