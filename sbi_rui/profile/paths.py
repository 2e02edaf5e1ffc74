"""Following a profile out from a local fit, on one side, to where z first passes a cut.

Further out one row can dominate, and z sink again. So a path moves by limited steps, and starts
each held fit from the last. A path is a generator of requests, and all paths advance in one batch.
"""

from collections.abc import Generator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.fitting.base import RowLoss
from sbi_rui.profile.held import Held, Request, hold
from sbi_rui.profile.influence import Influence, Point

__all__ = ["Outcome", "Path", "follow", "path"]

_MOST_STEPS, _MOST_FAILURES = 60, 3
_AT_THE_CUT = 4e-3  # in z. A last secant then leaves an error of about its square.
_AT_THE_TARGET = 2e-4  # of the distance
_APPROACH = 0.8  # the share of a step that is kept, if the loss is infinite at its end
_USUAL_CUT = 2.1  # the most standard errors in a first step
_FIRST_STEP = 2.0  # the most, along the axes: a flat loss has no standard error to go by
# A held fit misses its value by about the reciprocal of this, as a share of the distance.
_STIFFNESS = 200.0
# Where z is still under the cut after a step this long, a log this far, or a rise this large for
# each row, the interval counts as open.
_CUTOFF, _LOG_CUTOFF, _VAST_RISE = 1e4, 40.0, 1e3
_LEVEL = 1e-3  # a rise that is less than this, while the distance doubles
# A multiple of z's slope so far, and a share of the distance. Less of either costs more held fits.
_SUDDEN, _SHORT_STEP = 3.0, 0.02
_BETTER_FIT = -0.05  # a rise below this shows that the path did not start from a minimum


class Outcome(NamedTuple):
    """Where a path stopped: at the `cut`, its `target`, a `bound`, or `open`; or it `failed`."""

    stop: Literal["cut", "target", "bound", "open", "failed"]
    distance: float
    z: float  # the greatest on the way
    x: Array


Path = Generator[Request, Held, Outcome]


def follow(loss: RowLoss, paths: Sequence[Path]) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    answers: dict[int, Held | None] = dict.fromkeys(range(len(paths)))
    while answers:
        requests = {}
        for k, answer in answers.items():
            try:
                requests[k] = next(paths[k]) if answer is None else paths[k].send(answer)
            except StopIteration as stopped:
                outcomes[k] = stopped.value
        answers = (
            dict(zip(requests, hold(loss, list(requests.values())), strict=True))
            if requests
            else {}
        )
    return [outcomes[k] for k in range(len(paths))]


def path(influence: Influence, sign: int, cut: float, target: float, is_exact: bool = True) -> Path:
    """`target` is the farthest distance to go. Unless `is_exact`, any z past the cut will do."""
    fit = influence.fit
    inner = origin = Held(0.0, 0.0, fit.x, fit.stiffness)
    if target <= 1e-12 * abs(influence.estimate) or influence.is_constant:
        return Outcome("target" if not influence.is_constant else "bound", 0.0, 0.0, fit.x)
    if _is_open_from_the_start(influence, sign):
        return Outcome("open", np.inf, 0.0, fit.x)
    before: Held | None = None
    outer: Held | None = None
    distance = _first_distance(influence, cut)
    least_step = 1e-3 * distance
    highest_z = 0.0
    failures = stalls = repeats = 0
    reach = 0.0  # the step that led to the outer fit
    is_anew = False  # whether a fit that rose suddenly is being made again, from close by
    for count in range(_MOST_STEPS):
        distance = min(distance, target)
        request = _request(influence, sign, distance, inner, outer or before)
        if influence.is_identified and not (fit.is_inferior or is_anew):
            request = request._replace(start=fit.off_the_plateau(request.start))
        held = yield request
        is_anew = False
        if held.rise == np.inf:  # as at a rate of 0, which may be approached but not reached
            distance = inner.distance + _APPROACH * (distance - inner.distance)
            continue
        # Where parameters can run off, a fit may creep on for ever. It can only bring z down.
        may_creep = fit.loss.interior is not None and held.z < cut - _AT_THE_CUT
        is_lost = held.rise < _BETTER_FIT and not (
            may_creep and (fit.is_inferior or fit.to_the_plateaus_edge is not None)
        )
        if is_lost or not (
            (held.converged or may_creep) and -distance < held.distance < 2 * distance
        ):
            if (failures := failures + 1) > _MOST_FAILURES or is_lost:
                break
            distance = (inner.distance + distance) / 2
            continue
        step = held.distance - inner.distance
        is_long = step > max(_SHORT_STEP * inner.distance, least_step)
        if outer is None and is_long and _is_sudden(fit, before, inner, held):
            distance = (inner.distance + held.distance) / 2
            continue
        if abs(held.z - cut) < _AT_THE_CUT or (held.z > cut and not is_exact):
            nearest = min(
                (origin, inner, outer or inner), key=lambda candidate: abs(candidate.z - cut)
            )
            shift = (cut - held.z) * (held.distance - nearest.distance) / (held.z - nearest.z)
            return Outcome("cut", min(held.distance + shift * is_exact, target), held.z, held.x)
        if held.z > cut:
            outer, reach = held, step
            repeats = min(repeats, 0) - 1
        else:
            has_stalled = held.distance - inner.distance < 0.02 * (distance - inner.distance)
            stalls = stalls + 1 if has_stalled else 0
            repeats = max(repeats, 0) + 1
            highest_z = max(highest_z, held.z)
            if held.distance >= (1 - _AT_THE_TARGET) * target:
                at_target = held.z * target / held.distance
                return Outcome(
                    "target", target, max(at_target, highest_z * (highest_z > held.z)), held.x
                )
            if outer is None and (
                _is_beyond_the_cutoff(influence, held) or _has_run_off(influence, sign, inner, held)
            ):
                return Outcome("open", np.inf, highest_z, held.x)
            if stalls > 1 and outer is None:
                if not fit.loss.coordinates.resting(held.x, fit.bounds).any():
                    break
                return Outcome("bound", held.distance, highest_z, held.x)
            if has_stalled:
                inner = inner._replace(slope=held.slope)
            else:
                before, inner = inner, held
        if outer is None:
            distance = _outward(before, inner, cut, 2 if count < 4 else 4) or distance
        elif outer.distance - inner.distance < reach / 3 and _is_sudden(fit, before, inner, outer):
            distance = outer.distance
            outer = None
            is_anew = True
        elif outer.distance - inner.distance < 1e-6 * outer.distance:  # z jumps here
            return Outcome("cut", outer.distance, outer.z, outer.x)
        else:
            share = 0.5 if abs(repeats) > 2 else (cut - inner.z) / (outer.z - inner.z)
            distance = inner.distance + share * (outer.distance - inner.distance)
    if outer is not None:  # it errs outward
        return Outcome("cut", outer.distance, outer.z, outer.x)
    return Outcome("failed", inner.distance, highest_z, inner.x)


def _first_distance(influence: Influence, cut: float) -> float:
    """Where other minima may lie near, the first step goes only half way."""
    error = max(influence.variance, influence.sandwich) ** 0.5
    distance = (cut if cut < 1.2 * _USUAL_CUT else _USUAL_CUT) * error
    distance *= 1 if influence.fit.loss.has_one_minimum else 0.5
    return min(distance, _FIRST_STEP / float(np.linalg.norm(influence.way)))


def _is_sudden(fit: Point, before: Held | None, inner: Held, held: Held) -> bool:
    """A long step may end in a poor local minimum, whose z would cut the interval short. So a
    sudden rise is believed only over a short step."""
    if fit.loss.has_one_minimum or not held.distance > max(inner.distance, 0):
        return False
    slope = max(inner.z, _USUAL_CUT) / held.distance
    if before is not None and inner.distance > before.distance:
        slope = max(slope, (inner.z - before.z) / (inner.distance - before.distance))
    return held.z - inner.z > _SUDDEN * slope * (held.distance - inner.distance)


def _outward(before: Held | None, inner: Held, cut: float, growth: float) -> float:
    """By a secant, but no further than `growth` times the distance so far."""
    most = growth * inner.distance
    if before is None or not inner.z > before.z:
        return most
    run = (inner.distance - before.distance) / (inner.z - before.z)
    return min(inner.distance + (cut - inner.z) * run, most)


def _request(
    influence: Influence, sign: int, distance: float, inner: Held, neighbour: Held | None
) -> Request:
    """The start and the slope continue the line through two held fits."""
    if neighbour is None:
        moves = influence.fit.loss.coordinates.moves
        start = inner.x + sign * distance * moves @ influence.way
        slope = max(distance / influence.variance, inner.slope)
    else:
        share = (distance - inner.distance) / (neighbour.distance - inner.distance)
        start = inner.x + share * (neighbour.x - inner.x)
        slope = max(inner.slope + share * (neighbour.slope - inner.slope), 0)
    return Request(
        influence,
        sign,
        distance,
        start,
        inner.hessian,
        slope,
        _STIFFNESS * (slope + 1 / distance) / distance,
    )


def _is_beyond_the_cutoff(influence: Influence, held: Held) -> bool:
    loss, x = influence.fit.loss, influence.fit.x
    in_logs = abs(held.x - x)[loss.coordinates.is_log].max(initial=0)
    length = np.linalg.norm(loss.coordinates.step(x, held.x))
    if influence.target.column is None:  # as a ratio does, on the way to a divisor of 0
        length = max(length, held.distance * np.linalg.norm(influence.way))
    return bool(
        length > _CUTOFF or in_logs > _LOG_CUTOFF or held.rise > _VAST_RISE * loss.sample.size
    )


def _leaves(influence: Influence, sign: int, x: Array) -> bool:
    """Whether the path takes a parameter that may run off further from the interior."""
    loss, column = influence.fit.loss, influence.target.column
    if loss.interior is None or column is None:
        return False
    return bool(sign * (x - loss.coordinates.of(loss.interior))[column] > 0)


def _is_open_from_the_start(influence: Influence, sign: int) -> bool:
    fit = influence.fit
    if _leaves(influence, sign, fit.x):
        return not influence.is_identified or bool(fit.has_run_off[influence.target.column])
    return fit.is_inferior and not influence.is_identified


def _has_run_off(influence: Influence, sign: int, inner: Held, held: Held) -> bool:
    is_level = 0 < 1.9 * inner.distance < held.distance and abs(held.rise - inner.rise) < _LEVEL
    return is_level and _leaves(influence, sign, inner.x)
