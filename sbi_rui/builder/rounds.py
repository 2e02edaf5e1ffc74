"""The loop: propose, label, learn."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from sbi_rui.builder.calibration import Calibration
from sbi_rui.builder.checks import Checks
from sbi_rui.builder.estimate import Timed
from sbi_rui.builder.labels import Labels
from sbi_rui.builder.learned import LearnedScore
from sbi_rui.builder.settings import Settings, directions_of
from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.core.progress import advance
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.proposals import Round
from sbi_rui.protocol import InvertibleTest, boundary_of
from sbi_rui.search.exact import Exact

__all__ = ["Build", "run_rounds"]

_HELD_OUT = 0.2
_FEW_A_ROUND = 1000
_LEAST_SURPRISE = 0.6  # the most that small errors may narrow a cut
_RECENT = 0.25  # the share of the rounds, at their end, whose errors widen a cut
_MOST_SURPRISE = 8.0  # the most sds that one error counts for
_NETWORK, _LEAST_GAIN = 150, 1.2  # a prediction's cost, in density evaluations; and its rough error
_SCREEN = 6  # depths above the boundary. More would miss less, and leave more θ to the exact test.


@dataclass(frozen=True)
class Build:
    """All that a build knows after so many rounds as `history` has rows."""

    test: InvertibleTest
    settings: Settings
    labels: Labels
    learned: LearnedScore | None = None
    calibration: Calibration = field(default_factory=Calibration.none)
    history: tuple[dict[str, float], ...] = ()
    checks: Checks | None = None  # under a total budget, once the rounds are done
    witnesses: Array | None = None  # those that a saved set remembered
    proposal_state: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def unstarted(cls, test: InvertibleTest, settings: Settings) -> "Build":
        """With no labels, in a window that holds the likely members."""
        test = test.within(test.window_holding(test.search_hints.likely()))
        return cls(test, settings, Labels.none(len(test.space.names)))

    @property
    def is_capped(self) -> bool:
        return self.settings.total_budget is not None

    @property
    def block(self) -> int:
        """The θ in one call of the test. Expensive ones go singly, so every worker gets some."""
        return 1 if self.is_capped and max(self.settings.plan) <= _FEW_A_ROUND else 64

    @property
    def known(self) -> tuple[Array, Array]:
        """Every θ of the continuous cells that has been tested, and its score."""
        records: list[Any] = [self.labels] + ([] if self.checks is None else [self.checks])
        return np.vstack([record.theta for record in records]), np.concatenate(
            [record.score for record in records]
        )

    @property
    def boundary(self) -> float:
        return boundary_of(self.settings.alpha)

    @property
    def validation(self) -> Labels:
        """Held-out labels, less the first rounds', which are mostly far from the boundary."""
        labels = self.labels
        return labels[labels.held_out & (labels.round >= (labels.round.max(initial=0) + 1) // 4)]

    @property
    def members(self) -> Array:
        theta, score = self.known
        return theta[score <= self.boundary]

    @property
    def checked_on(self) -> int:
        """The members on which the cut was set, or that an indicator was fitted to."""
        labels = self.validation if self._holds_out else self.labels
        return int((labels.score <= self.boundary).sum())

    @property
    def _holds_out(self) -> bool:
        return self.settings.target == "score" and not self.settings.knows_its_error

    @property
    def starved(self) -> bool:
        return self.checked_on < (4 if self.settings.knows_its_error else 20) + directions_of(
            self.test
        )

    @property
    def screen(self) -> float | None:
        """For a test that is hard to learn, the amortized score up to which it answers itself."""
        if (
            not self.test.learning_hints.is_hard
            or self.learned is None
            or self.is_capped
            or self.settings.target != "score"
        ):
            return None
        return self.boundary + _SCREEN * max(self.learned.depth, 1)

    @property
    def only_screens(self) -> bool:
        """Whether the test also answers for the θ that the surrogate accepts."""
        return self.screen is not None and not (self.learned and self.learned.interpolation)

    @property
    def is_exact_faster(self) -> bool:
        """Whether the test's rough cost shows that the surrogate gains nothing near the set."""
        if (cost := self.test.costs.per_theta) is None or self.learned is None or self.is_capped:
            return False
        reads_rows = self.settings.features == "fingerprint" and not self.learned.interpolation
        prediction_cost = _NETWORK + (self.test.learning_hints.cost if reads_rows else 0)
        return self.only_screens or cost <= _LEAST_GAIN * prediction_cost

    def amortized(self, theta: Array) -> Array:
        """The calibrated score of θ that lie in the continuous cells of the space."""
        assert self.learned is not None
        advance()
        if not self.settings.knows_its_error:
            return self.calibration(self.learned(theta))
        score, sd = self.learned.with_sd(theta)
        last = self.history[-max(1, int(_RECENT * len(self.history))) :]
        recent = [row["surprise"] for row in last if row.get("surprise")]
        surprise = max(_LEAST_SURPRISE, float(np.mean(np.square(recent or [1]))) ** 0.5)
        return score - getattr(self.settings.surrogate, "width") * surprise * sd  # noqa: B009

    def refitted(self, final: bool = True) -> "Build":
        """With the surrogate fitted to all the labels. Only a `final` fit answers the user, and so
        is calibrated: proposals are given the raw one."""
        learned = LearnedScore.fit(self.test, self.settings, self.labels, self.learned, final)
        calibration = Calibration.none()
        validation = self.validation
        if final and self._holds_out:
            calibration = Calibration.fit(
                learned(validation.theta), validation.score, self.boundary, learned.depth
            )
        return replace(self, learned=learned, calibration=calibration)


def run_rounds(
    build: Build,
    n_jobs: int,
    progress: bool,
    expected: int = 0,
    after_round: Callable[[Build], None] | None = None,
) -> Build:
    """Run the rounds of the plan that are still to do. A space of single points needs none.

    If the whole run is `expected` to take so many exact tests, it says how long that will be.
    """
    plan = build.settings.plan
    exact: Callable[[Array], Array] = Exact(build.test, n_jobs, build.block)
    if expected and not build.history:
        exact = Timed(exact, expected, progress)
    if not build.test.space.continuous_cells:
        return build
    done = len(build.history)
    bar = tqdm(total=sum(plan), initial=sum(plan[:done]), unit="test", disable=not progress)
    with bar, one_thread():
        for index in range(done, len(plan)):
            fresh, proposal_state = _label_round(build, index, exact)
            foreseen = _foreseen(build, fresh) if build.settings.knows_its_error else {}
            build = replace(build, labels=build.labels + fresh, proposal_state=proposal_state)
            build = build.refitted(index == len(plan) - 1)
            build = replace(build, history=(*build.history, _record(build, fresh) | foreseen))
            if after_round is not None:
                after_round(build)
            bar.set_postfix(round=index + 1, members=len(build.members), refresh=False)
            bar.update(plan[index])
    return build


def _label_round(
    build: Build, index: int, exact: Callable[[Array], Array]
) -> tuple[Labels, dict[str, Array]]:
    """The round's labels, and the proposal's state after it."""
    settings, space, learned = build.settings, build.test.space, build.learned
    batches = [(np.empty((0, len(space.names))), np.empty(0))]

    def label(proposed: Any) -> Array:
        theta = space.batch(proposed)[0].copy() if len(proposed) else batches[0][0]
        if len(theta) > state.remaining:
            raise InputError(
                f"The proposal asked for {len(theta)} tests, but {state.remaining} are left."
            )
        for outside in theta[~space.in_continuous_cells(theta)][:1]:
            raise InputError(f"The proposal's θ = ({space.describe(outside)}) is outside {space}.")
        state.remaining -= len(theta)
        batches.append((theta, exact(theta)))
        return batches[-1][1].copy()

    training = build.labels[~build.labels.held_out]
    likely = build.test.search_hints.likely()
    hints, untried = np.split(likely[space.in_continuous_cells(likely)], [settings.plan[0] // 5])
    state = Round(
        space=space,
        boundary=build.boundary,
        index=index,
        rounds=len(settings.plan),
        remaining=settings.plan[index],
        budget=settings.budget,
        spent=len(build.labels),
        theta=training.theta,
        score=training.score,
        hints=hints,
        depth=learned.depth if learned else 1.0,
        predict=learned,
        features=learned.features if learned else None,
        label=label,
        rng=generator(settings.seed, "round", index),
        seed=settings.seed,
        uncertainty=learned.sd if learned and settings.knows_its_error else None,
        exchangeable=build.test.search_hints.exchangeable
        if settings.features == "fingerprint"
        else None,
        is_large=build.test.search_hints.is_large,
        state={name: array.copy()[()] for name, array in build.proposal_state.items()},
    )
    scores = label(hints) if index == 0 else build.labels.score[: len(hints)]  # the first labels
    state.hints = hints[scores.argsort()[: (scores <= build.boundary).sum()]]
    if build.is_capped and learned is not None:
        label(_left_out(build, untried)[: state.remaining // 5])
    label(settings.proposal.propose(state))

    theta, score = (np.concatenate(column) for column in zip(*batches, strict=True))
    if len(theta) < 2 and index == 0:
        raise InputError("The proposal gave nothing to test in the first round.")
    held_out = generator(settings.seed, "held out", index).random(len(theta)) < _HELD_OUT
    # Tests that the proposal ran along the way are no fair sample, and calibrate only if they must.
    searched = len(theta) - len(batches[-1][1])
    unfit = searched if searched <= 0.75 * len(theta) else 0
    held_out[: max(unfit, max(2, len(hints)) if index == 0 else 0)] = False
    held_out &= settings.target == "score" and not settings.knows_its_error
    return Labels(theta, score, np.full(len(theta), index), held_out), _as_arrays(state.state)


def _left_out(build: Build, likely: Array) -> Array:
    """The untested θ among these that the surrogate rejects, the most surely first. Each may stand
    for a separate part of the set, and under a cap no later search would find it."""
    assert build.learned is not None
    tested = {theta.tobytes() for theta in build.labels.theta}
    if not len(likely := likely[[theta.tobytes() not in tested for theta in likely]]):
        return likely
    excess = build.learned(likely) - build.boundary - build.learned.depth
    return likely[(-excess).argsort()[: (excess > 0).sum()]]


def _as_arrays(state: Mapping[Any, Any]) -> dict[str, Array]:
    """As a file would give them back, so that a resumed build repeats an unbroken one."""
    arrays = {}
    for name, value in state.items():
        with suppress(ValueError, TypeError):
            arrays[name] = np.asarray(value.detach() if hasattr(value, "detach") else value).copy()
        is_named = isinstance(name, str) and name.isidentifier()
        if not (is_named and name in arrays and arrays[name].dtype.kind in "biuf"):
            raise InputError(
                f"round.state[{name!r}] cannot be saved. Each key must be a plain name, and each "
                "value a number or an array of numbers."
            )
    return arrays


def _foreseen(build: Build, fresh: Labels) -> dict[str, float]:
    """How far the labels that were expected near the boundary lay from their predictions."""
    if build.learned is None or not len(fresh):
        return {}
    score, sd = build.learned.with_sd(fresh.theta)
    depth = build.learned.depth
    if not (near := abs(score - build.boundary) < 3 * sd + depth / 10).any():
        return {}
    errors = (fresh.score - score)[near].clip(-depth, depth)
    sds = (errors / sd[near]).clip(-_MOST_SURPRISE, _MOST_SURPRISE)
    return {
        "validation_error": float(abs(errors).mean()),
        "surprise": float(np.mean(sds**2) ** 0.5),
    }


def _record(build: Build, fresh: Labels) -> dict[str, float]:
    """The history's row. `level` is the median score of the round's labels."""
    assert build.learned is not None
    held_out, boundary = build.labels[build.labels.held_out], build.boundary
    held_out = held_out[abs(held_out.score - boundary).argsort()[: max(20, len(held_out) // 3)]]
    error = abs(build.learned(held_out.theta) - held_out.score.clip(-1e3, 1e3))
    return {
        "round": len(build.history) + 1,
        "tests": len(fresh),
        "total_tests": len(build.labels),
        "members": int((fresh.score <= boundary).sum()),
        "level": float(np.median(fresh.score.clip(-1e300, 1e300))) if len(fresh) else np.nan,
        "validation_error": float(error.mean()) if len(held_out) else np.nan,
    }
