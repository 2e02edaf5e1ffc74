"""Following a profile out on one side, to where z first passes a cut.

Further out one row can dominate, and z sink again. So a path moves by limited steps, and starts
each held fit from the last. All paths advance in one batch.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sbi_rui.fitting.base import RowLoss
from sbi_rui.profile.held import Held, Request, hold
from sbi_rui.profile.influence import Influence

__all__ = ["Outcome", "Path", "follow"]

_MOST_STEPS, _MOST_FAILURES, _MOST_RESUMPTIONS = 80, 3, 4
_RESOLUTION = 1e-3  # of the distance: where z jumps within so little, the path ends beyond that
_AT_THE_CUT = 4e-3  # in z. A last secant then leaves an error of about its square.
_AT_THE_TARGET = 2e-4  # of the distance
_APPROACH = 0.8  # the share of a step that is kept, if the loss is infinite at its end
_USUAL_CUT = 2.1  # the most standard errors in a first step
_FIRST_STEP = 2.0  # the most, along the axes: a flat loss has no standard error to go by
# Where z is still under the cut after so many such steps, a log this far, or a rise this large for
# each row, the interval counts as open.
_CUTOFF, _LOG_CUTOFF, _VAST_RISE = 1e4, 40.0, 1e3
_LEVEL = 1e-3  # a change in the loss that is too small to matter
# A multiple of z's slope so far, and a share of the distance. Less of either costs more held fits.
_SUDDEN, _SHORT_STEP = 3.0, 0.02
_LEAVING = 0.1  # the same share, for a step out of a rival's basin

Stop = Literal["cut", "target", "bound", "open", "left", "failed"]


class Outcome(NamedTuple):
    """Where a path stopped: at the `cut`, its `target` or a `bound`; or it is `open`, has `left`
    its basin, or `failed`. `held` is its last fit."""

    stop: Stop
    distance: float
    z: float  # the greatest on the way
    held: Held


def follow(loss: RowLoss, paths: Sequence["Path"]) -> None:
    """Each to its `outcome`."""
    while live := [path for path in paths if path.outcome is None]:
        for path, held in zip(live, hold(loss, [path.request() for path in live]), strict=True):
            path.take(held)


class Path:
    """A search along ψ, between an *inner* fit whose z is under the cut and any *outer* one.

    Args:
        target: The farthest distance to go.
        origin: An accepted fit from which to begin, in place of the local fit.
        is_exact: If not, any z past the cut will do.
        has_left: Whether a fit lies outside a basin that the path must keep to.
    """

    def __init__(
        self,
        influence: Influence,
        sign: int,
        cut: float,
        target: float,
        origin: Held | None = None,
        is_exact: bool = True,
        has_left: Callable[[Held], bool] | None = None,
    ) -> None:
        self._influence, self._fit, self._sign = influence, influence.fit, sign
        self._cut, self._target = cut, target
        self._is_exact, self._has_left = is_exact, has_left
        self._is_from_the_fit = origin is None
        self._origin = origin or Held(0.0, 0.0, self._fit.x, self._fit.bounds, self._fit.stiffness)
        self._inner, self._highest_z = self._origin, self._origin.z
        self._before: Held | None = None  # the inner fit before this one
        self._outer: Held | None = None
        self._unfinished: list[Held] = []  # fits at the present aim that have not converged
        self._steps = self._failures = self._stalls = 0
        self._repeats = 0  # of fits in a row on one side of the cut, signed by that side
        self._reach = 0.0  # the step that led to the outer fit
        self._trusted = np.inf  # the longest step, since one rose suddenly
        self._is_anew = False  # whether a fit that rose suddenly is being made again, from close by
        self.outcome = self._outcome_at_once()
        if self.outcome is None:
            self._aim = self._origin.distance + (first := self._first_step())
            self._least_step = 1e-3 * first

    def _outcome_at_once(self) -> Outcome | None:
        origin, influence = self._origin, self._influence
        if origin.distance >= (1 - _AT_THE_TARGET) * self._target - 1e-12 * abs(influence.estimate):
            return Outcome("target", max(self._target, 0), origin.z, origin)
        if self._is_beyond_the_cutoff(origin) or (
            self._is_from_the_fit and self._is_open_at_once()
        ):
            return Outcome("open", np.inf, origin.z, origin)
        if (self._is_from_the_fit and influence.is_constant) or self._rests(origin):
            return Outcome("bound", origin.distance, origin.z, origin)
        return None

    def _first_step(self) -> float:
        """Where other minima may lie near, it goes only half way."""
        influence, origin = self._influence, self._origin
        error = max(influence.variance * min(influence.design.factor, 1), influence.sandwich) ** 0.5
        if not self._is_from_the_fit:
            scale = max(origin.distance, min(error, float(np.linalg.norm(influence.gradient))))
            return scale * float(np.clip(1 - origin.z / self._cut, 0.05, 0.5))
        step = (self._cut if self._cut < 1.2 * _USUAL_CUT else _USUAL_CUT) * error
        step *= 1 if self._fit.loss.has_one_minimum else 0.5
        return min(step, _FIRST_STEP / float(np.linalg.norm(influence.way)))

    def request(self) -> Request:
        """The start and the slope continue the line through two held fits."""
        self._aim = aim = min(self._aim, self._target)
        influence, inner, neighbour = self._influence, self._inner, self._outer or self._before
        asked = influence, self._sign, aim
        if self._unfinished:
            last = self._unfinished[-1]
            return Request(*asked, last.x[None], last.bounds, max(last.slope, 0), last.hessian)
        coordinates, start, slope = self._fit.loss.coordinates, inner.x, inner.slope
        if neighbour is not None:
            share = (aim - inner.distance) / (neighbour.distance - inner.distance)
            start = start + share * (neighbour.x - inner.x)
            slope += share * (neighbour.slope - inner.slope)
        elif self._is_from_the_fit:
            start = start + self._sign * aim * coordinates.moves @ influence.way
            slope = max(aim / influence.variance, slope)
        if self._is_from_the_fit and influence.is_identified and not self._is_anew:
            start = self._fit.off_the_plateau(start)
        if (order := influence.target.order) is not None:
            start = order.kept(inner.x, coordinates.clip(start, inner.bounds))
        return Request(*asked, start[None], inner.bounds, max(slope, 0), inner.hessian)

    def take(self, held: Held) -> None:
        """The fit that was asked for."""
        self._steps += 1
        self._is_anew = False
        if not self._goes_on(held):
            self._judge(self._finished(held))
        if self.outcome is None and (self._steps == _MOST_STEPS or self._failures > _MOST_FAILURES):
            last = self._outer or self._inner  # an outer fit errs outward
            self._stop("cut" if self._outer or self._is_outdone(held) else "failed", last)

    def _is_outdone(self, held: Held) -> bool:
        """Whether the origin was accepted only since it is no best fit: a better one that lies
        nearer is over the cut. The path then ends where it began."""
        origin = self._origin
        is_better = held.converged and held.rise <= origin.rise and held.distance <= origin.distance
        return bool(self._inner is origin and is_better and held.z > self._cut)

    def _goes_on(self, held: Held) -> bool:
        """Whether to descend further from it. On the way, a fit under the cut is accepted as it is,
        since a better one could only bring z down."""
        is_on_the_way = held.z < self._cut - _AT_THE_CUT and not (
            self._has_stalled(held) or self._is_at_the_target(held)
        )
        if held.converged or is_on_the_way or not held.z < np.inf or self._has_settled(held):
            return False
        if len(self._unfinished) == _MOST_RESUMPTIONS:
            return False
        self._unfinished.append(held)
        return True

    def _has_stalled(self, held: Held) -> bool:
        return held.distance - self._inner.distance < 0.02 * (self._aim - self._inner.distance)

    def _is_at_the_target(self, held: Held) -> bool:
        return held.distance >= (1 - _AT_THE_TARGET) * self._target

    def _has_settled(self, held: Held) -> bool:
        return bool(self._unfinished) and abs(self._unfinished[-1].rise - held.rise) < _LEVEL

    def _finished(self, held: Held) -> Held:
        held = held._replace(converged=held.converged or self._has_settled(held))
        self._unfinished = []
        return held

    def _judge(self, held: Held) -> None:
        inner, cut = self._inner, self._cut
        step = held.distance - inner.distance
        if not held.rise < np.inf:  # as at a rate of 0, which may be approached but not reached
            self._aim = inner.distance + _APPROACH * (self._aim - inner.distance)
        elif self._has_left and self._has_left(held):
            self._retreat(step)
        elif not -self._aim < held.distance < 2 * self._aim or (held.z > cut and step <= 0):
            self._failures += 1
            self._aim = (inner.distance + self._aim) / 2
        elif self._outer is None and self._is_long(step) and self._is_sudden(held):
            self._trusted = step / 3
            self._aim = inner.distance + self._trusted
        elif abs(held.z - cut) < _AT_THE_CUT or (held.z > cut and not self._is_exact):
            self._stop_at_the_cut(held)
        else:
            (self._take_outer if held.z > cut else self._take_inner)(held)
            if self.outcome is None:
                self._aim_anew()

    def _retreat(self, step: float) -> None:
        """From a fit in another basin. A long step may have jumped there too soon."""
        if step > _LEAVING * max(self._inner.distance, 1e3 * self._least_step) and self._is_long(
            step
        ):
            self._trusted = step / 3
            self._aim = self._inner.distance + self._trusted
        else:
            self._stop("left", self._inner)

    def _stop(self, stop: Stop, held: Held) -> None:
        distance = np.inf if stop == "open" else held.distance
        self.outcome = Outcome(stop, distance, max(self._highest_z, held.z), held)

    def _stop_at_the_cut(self, held: Held) -> None:
        known = self._origin, self._inner, self._outer or self._inner
        nearest = min(known, key=lambda fit: abs(fit.z - self._cut))
        run = np.clip((self._cut - held.z) / (held.z - nearest.z), -1, 1) if self._is_exact else 0
        distance = held.distance + np.nan_to_num(run) * (held.distance - nearest.distance)
        self.outcome = Outcome("cut", min(distance, self._target), held.z, held)

    def _take_outer(self, held: Held) -> None:
        self._outer, self._reach = held, held.distance - self._inner.distance
        self._repeats = min(self._repeats, 0) - 1

    def _take_inner(self, held: Held) -> None:
        inner, earlier_z = self._inner, self._highest_z
        has_stalled = self._has_stalled(held)
        self._stalls = self._stalls + 1 if has_stalled else 0
        self._repeats, self._highest_z = max(self._repeats, 0) + 1, max(earlier_z, held.z)
        if self._is_at_the_target(held):
            z = max(held.z * self._target / held.distance, earlier_z * (earlier_z > held.z))
            self.outcome = Outcome("target", self._target, z, held)
        elif self._outer is None and (self._is_beyond_the_cutoff(held) or self._has_run_off(held)):
            self._stop("open", held)
        elif self._outer is None and (self._stalls > 1 or self._rests(held)):
            last = held if held.distance > inner.distance else inner
            self._stop("bound" if held.converged or self._rests(held) else "failed", last)
        elif has_stalled:
            self._inner = inner._replace(slope=held.slope)
        else:
            self._before, self._inner = inner, held

    def _aim_anew(self) -> None:
        before, inner, outer = self._before, self._inner, self._outer
        if outer is None:  # by a secant, but no further than a few times the distance so far
            aim = (2 if self._steps < 5 else 4) * inner.distance
            if before is not None and inner.z > before.z:
                run = (inner.distance - before.distance) / (inner.z - before.z)
                aim = min(inner.distance + (self._cut - inner.z) * run, aim)
            self._trusted *= 1.5
            self._aim = min(aim, inner.distance + self._trusted) or self._aim
        elif (
            gap := outer.distance - inner.distance
        ) < _RESOLUTION * outer.distance and self._is_sudden(outer):
            self._stop("cut", outer)
        elif gap < self._reach / 3 and self._is_sudden(outer):
            self._aim, self._outer, self._is_anew, self._trusted = outer.distance, None, True, gap
        elif gap < 1e-6 * outer.distance:
            self._stop("cut", outer)
        else:
            share = 0.5 if abs(self._repeats) > 2 else (self._cut - inner.z) / (outer.z - inner.z)
            self._aim = inner.distance + share * gap

    def _is_long(self, step: float) -> bool:
        """A step that went further than its aim, as over a gap in the data, cannot be shortened."""
        inner = self._inner.distance
        return max(_SHORT_STEP * inner, self._least_step) < step < 1.5 * (self._aim - inner)

    def _is_sudden(self, held: Held) -> bool:
        """A long step may end in a poor local minimum, whose z would cut the interval short. So a
        sudden rise is believed only over a short step."""
        before, inner = self._before, self._inner
        if self._fit.loss.has_one_minimum or not held.distance > max(inner.distance, 0):
            return False
        slope = max(inner.z, _USUAL_CUT) / held.distance
        if before is not None and inner.distance > before.distance:
            slope = max(slope, (inner.z - before.z) / (inner.distance - before.distance))
        return held.z - inner.z > _SUDDEN * slope * (held.distance - inner.distance)

    def _rests(self, held: Held) -> bool:
        """Whether ψ is a parameter that lies on its bound, on this side."""
        resting = self._fit.loss.coordinates.resting(held.x, held.bounds)[int(self._sign > 0)]
        return (column := self._influence.target.column) is not None and bool(resting[column])

    def _is_beyond_the_cutoff(self, held: Held) -> bool:
        influence = self._influence
        if influence.target.is_log and held.distance > _LOG_CUTOFF:
            return True
        unit = float(np.linalg.norm(influence.gradient)) or abs(influence.estimate) or 1.0
        return held.distance > _CUTOFF * unit or held.rise > _VAST_RISE * self._fit.loss.sample.size

    def _leaves(self, held: Held) -> bool:
        """Whether the path takes a parameter that may run off further from the interior."""
        loss, column = self._fit.loss, self._influence.target.column
        if loss.interior is None or column is None:
            return False
        return bool(self._sign * (held.x - loss.coordinates.of(loss.interior))[column] > 0)

    def _is_open_at_once(self) -> bool:
        influence = self._influence
        if not self._leaves(self._origin):
            return False
        return not influence.is_identified or bool(self._fit.has_run_off[influence.target.column])

    def _has_run_off(self, held: Held) -> bool:
        inner = self._inner
        is_level = 0 < 1.9 * inner.distance < held.distance and abs(held.rise - inner.rise) < _LEVEL
        return is_level and self._leaves(inner)
