"""The end of an interval on one side, and the least cut at which an interval reaches a value.

The held fit must be the best one, and not only the one that a path leads to. So a path begins again
from any accepted θ that lies beyond its end. And the held fit at an end is sought from all the
other starts, and the path goes on if one of those does better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.profile.counting import CHECKED_ALPHA, NEGLIGIBLE_P, Fit
from sbi_rui.profile.cuts import Cut
from sbi_rui.profile.held import Held, Request, hold
from sbi_rui.profile.influence import Influence
from sbi_rui.profile.paths import Outcome, Path, follow
from sbi_rui.profile.starts import Known, Starts
from sbi_rui.profile.turns import past_the_end

__all__ = ["Branch", "End", "find_ends", "least_cuts"]

_MOST_ROUNDS = 12  # of beginning again
_JUST_BEYOND, _A_GAIN = 1.01, 1.002  # of an end's distance: where the starts aim; what counts
_MARGIN = 3.0  # in loss: a start is tried if its floor lies so little above the held fit
_MOST_STARTS = 24
_BETTER_FIT = -0.05  # a rise below this shows that a path has left its fit's basin
_DECISIVE, _DECISIVE_IF_IRREGULAR = (
    (1e-17, 40.0),
    (NEGLIGIBLE_P, 7.0),
)  # the p, or the z, at which the path to a p-value stops


@dataclass(eq=False)
class Branch:
    """One quantity under one labelling, around one local fit.

    Attributes:
        limits: The quantity's own.
        may_turn: Whether it may rise and fall again near the fit.
        cuts: By side.
        ends: Those that have been found, by cut and side.
    """

    influence: Influence
    fit: Fit
    starts: Starts
    limits: tuple[float, float]
    may_turn: bool
    is_of_a_rival: bool
    cuts: dict[int, Cut]
    why_widened: str | None = None
    ends: dict[tuple[float, int], "End"] = field(default_factory=dict)

    def distance_to(self, value: float, sign: int) -> float:
        return sign * (self.influence.target.measured(value) - self.influence.estimate)

    def room(self, sign: int) -> float:
        return self.distance_to(self.limits[sign > 0], sign)

    @property
    def is_a_place(self) -> bool:
        """Whether the quantity is a parameter in which the loss jumps."""
        column = self.influence.target.column
        return column is not None and bool(self.fit.point.loss.jumps[column])

    def known(self, cut: float) -> tuple[Known, Array, Array]:
        """The other θ, with each one's z and the rise of ψ from the fit."""
        influence = self.influence
        known = self.starts.around(self.fit, influence.target.order is not None, cut)
        rises = influence.target.values(known.x) - influence.estimate
        return (
            known,
            known.z(influence.design.factor),
            np.nan_to_num(rises, nan=0, posinf=np.inf, neginf=-np.inf),
        )

    def path(
        self,
        sign: int,
        cut: float,
        target: float,
        origin: Held | None = None,
        is_exact: bool = True,
    ) -> Path:
        has_left = self.has_left if self.is_of_a_rival else None
        return Path(self.influence, sign, cut, target, origin, is_exact, has_left)

    def has_left(self, held: Held) -> bool:
        """Whether a rival's held fit is better than the rival, or more like a better local fit."""
        point = self.fit.point
        losses = point.loss.values(held.x[None])
        gaps = np.square(losses - [point.losses, *self.fit.better]) @ point.loss.counts
        return bool(held.rise < _BETTER_FIT or gaps.argmin())

    def other_starts(self, known: Known, held: Held, is_wanted: Array | bool = True) -> Array:
        """For a held fit that may beat this one. They lie in its cell."""
        loss, order = self.fit.point.loss, self.influence.target.order
        is_alike = ((known.bounds == held.bounds) | loss.jumps).all(axis=(1, 2))
        is_wanted = is_wanted & is_alike & (known.floors < held.rise + _MARGIN)
        is_wanted[0] = self.why_widened is not None  # it is the fit itself
        wanted = np.flatnonzero(is_wanted)
        if not loss.jumps.any():
            wanted = wanted[known.floors[wanted].argsort(kind="stable")[:_MOST_STARTS]]
        else:  # the places between two rows are all alike
            wanted = wanted[np.unique(known.rises[wanted].round(6), return_index=True)[1]]
        starts = [known.x[wanted]]
        if order is not None:
            for gap in np.flatnonzero(order.gaps @ held.x < 2 * order.least).tolist():
                starts.append(order.swapped(held.x, gap, loss.coordinates, held.bounds)[None])
        if (self.why_widened or self.starts.has_side_valleys) and not self.is_of_a_rival:
            starts.append(
                self.starts.moved(held.x, self._unpinned(held), self.influence.target.column)
            )
        return np.vstack(starts)

    def _unpinned(self, held: Held) -> Array:
        loss = self.fit.point.loss
        return np.where(loss.jumps, loss.coordinates.bounds(self.fit.minimum.cell), held.bounds)

    def request(self, sign: int, distance: float, held: Held, starts: Array) -> Request:
        every = np.vstack([held.x, starts])
        return Request(
            self.influence, sign, distance, every, self._unpinned(held), max(held.slope, 0)
        )


class End:
    """The search for one end of a branch.

    Attributes:
        outcome: The farthest so far.
        has_turned: Whether the quantity rose and fell again on the way.
        is_settled: False if the search gave up while it still gained.
    """

    def __init__(self, branch: Branch, sign: int, cut: float) -> None:
        self._branch, self._sign, self._cut = branch, sign, cut
        self.has_turned, self.is_settled = False, True
        self.paths = [branch.path(sign, cut, branch.room(sign))]
        self._known: Known | None = None
        if not branch.fit.point.loss.has_one_minimum:
            self._begin_farther()

    def _begin_farther(self) -> None:
        """From the farthest accepted θ too. Of those that tie, it is the best."""
        known, z, rises = self._branch.known(self._cut)
        self._known, distances = known, np.where(z <= self._cut, self._sign * rises, 0)
        k = np.lexsort([z, -distances])[0]
        if not distances[k] > 1e-9 * abs(self._branch.influence.estimate):
            return
        origin = Held(distances[k], z[k], known.x[k], known.bounds[k], rise=known.rises[k])
        path = self._path_from(origin)
        if self._branch.is_a_place:
            is_last = distances[k] >= (self._sign * rises).max()
            path.outcome = Outcome("open" if is_last else "cut", distances[k], z[k], origin)
        is_final = path.outcome is not None and path.outcome.stop != "bound"
        self.paths = [path] if is_final else [*self.paths, path]

    def _path_from(self, origin: Held) -> Path:
        return self._branch.path(self._sign, self._cut, self._branch.room(self._sign), origin)

    @property
    def outcome(self) -> Outcome:
        outcomes = [path.outcome for path in self.paths if path.outcome is not None]
        return max(
            outcomes, key=lambda o: o.distance * (1 if o.stop != "failed" else 1 / _JUST_BEYOND)
        )

    @property
    def _is_final(self) -> bool:
        return self.outcome.stop in ("open", "target", "left") or self._branch.is_a_place

    def turns(self) -> bool:
        """Whether a random search has found an accepted θ beyond it, from which it now goes on."""
        branch = self._branch
        if self._is_final or not (branch.may_turn or branch.influence.is_constant):
            return False
        if (origin := past_the_end(branch.influence, self._sign, self.outcome, self._cut)) is None:
            return False
        self.has_turned = True
        self.paths.append(self._path_from(origin))
        return True

    def request(self) -> Request | None:
        """For the best held fit just beyond it, if there are other starts."""
        outcome = self.outcome
        if self._is_final or self._known is None or not outcome.distance > 0:
            return None
        if not len(starts := self._branch.other_starts(self._known, outcome.held)):
            return None
        distance = min(_JUST_BEYOND * outcome.distance, self._branch.room(self._sign))
        return self._branch.request(self._sign, distance, outcome.held, starts)

    def gains(self, held: Held) -> bool:
        """Whether that fit is accepted, so that it now goes on from there."""
        is_farther = held.z < self._cut and held.distance > _A_GAIN * self.outcome.distance
        if not is_farther or (self._branch.is_of_a_rival and self._branch.has_left(held)):
            return False
        self.paths.append(self._path_from(held))
        return True

    @property
    def value(self) -> float:
        """A path that failed leaves its side open. So does a scale that has met a fit's floor."""
        branch, outcome = self._branch, self.outcome
        influence, column, held = branch.influence, branch.influence.target.column, outcome.held
        is_on_a_floor = (
            outcome.stop == "bound"
            and self._sign < 0
            and column is not None
            and held.bounds[0, column] > influence.fit.loss.coordinates.lowest[column]
        )
        if outcome.stop in ("open", "target", "failed") or (
            is_on_a_floor and not branch.is_a_place
        ):
            return branch.limits[self._sign > 0]
        end = influence.target.reported(influence.estimate + self._sign * outcome.distance)
        return float(np.clip(end, *branch.limits))


def find_ends(loss: RowLoss, ends: Sequence[End]) -> None:
    for _ in range(_MOST_ROUNDS):
        follow(loss, [path for end in ends for path in end.paths])
        turned = [end for end in ends if end.turns()]
        asked = {end: request for end in ends if end not in turned and (request := end.request())}
        best = zip(asked, hold(loss, list(asked.values())), strict=True)
        if not (ends := turned + [end for end, held in best if end.gains(held)]):
            return
    follow(loss, [path for end in ends for path in end.paths])
    for end in ends:
        end.is_settled = False


def least_cuts(loss: RowLoss, asked: Sequence[tuple[Branch, float]], sign: int) -> list[float]:
    """For each branch and distance, the least cut at which the interval reaches so far."""
    paths = []
    for branch, distance in asked:
        is_plain = branch.why_widened is None and not branch.is_of_a_rival
        least_p, highest_z = _DECISIVE if is_plain else _DECISIVE_IF_IRREGULAR
        decisive = max(
            min(branch.cuts[sign].at(least_p), highest_z), *(1.1 * cut for cut, _ in branch.ends), 0
        )
        paths.append(branch.path(sign, decisive, distance, is_exact=False))
    follow(loss, paths)
    cuts, requests = [], {}
    for k, ((branch, distance), path) in enumerate(zip(asked, paths, strict=True)):
        assert path.outcome is not None
        stop, reached, z, held = path.outcome
        z = np.inf if stop in ("bound", "left") and reached < (1 - 1e-9) * distance else z
        if z > 0 and not (loss.has_one_minimum and not branch.may_turn):
            z, starts = _beside_the_path(branch, sign, distance, z, held)
            if len(starts) and np.isfinite(distance):
                requests[k] = branch.request(sign, distance, held, starts)
        cuts.append(z)
    for k, held in zip(requests, hold(loss, list(requests.values())), strict=True):
        if held.distance > (1 - _JUST_BEYOND + 1) * (distance := asked[k][1]):
            cuts[k] = min(cuts[k], held.z * distance / held.distance)
    return cuts


def _beside_the_path(
    branch: Branch, sign: int, distance: float, z: float, held: Held
) -> tuple[float, Array]:
    """The least z among the θ that lie so far out, and the starts that may give less. One that
    could raise no p-value much is not tried, and counts as giving its own z."""
    cut, ends = branch.cuts[sign], [end for (_, side), end in branch.ends.items() if side == sign]
    known, of_known, rises = branch.known(cut.at(CHECKED_ALPHA))
    z = min(z, of_known[sign * rises >= distance].min(initial=np.inf))
    if branch.is_a_place:
        return z, known.x[:0]
    is_negligible = (
        known.floor_z > cut.at(NEGLIGIBLE_P) * max(branch.influence.design.factor, 1) ** 0.5
    )
    z = min(z, known.floor_z[is_negligible].min(initial=np.inf))
    if held.distance < 0.9 * distance:
        held = held._replace(rise=np.inf)
    starts = branch.other_starts(known, held, ~is_negligible & (known.floor_z < z))
    witnesses = [end.outcome.held.x for end in ends if len(end.paths) > 1]
    return z, np.vstack([starts, *witnesses])
