"""A function of one quantity. Its interval is its range over that quantity's interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.growth import runs_away

__all__ = ["Link", "TurningLink"]

Ends = tuple[float, float]

_GRID = 2001  # places at which a range is scanned. A peak between two of them may be missed.
_ZOOMS, _ZOOM = 10, np.linspace(0, 1, 33)  # each takes the best place's cell to a sixteenth
_FAR = np.geomspace(1e-12, 1e12, _GRID)  # distances that stand for all, on an open side
_VAST = 1e100  # a value that stands for infinity
_CLOSING = np.array([1e-1, 1e-4, 1e-7])  # distances from a suspected pole, in cells of the grid


@dataclass(frozen=True)
class Link:
    """One that is monotone."""

    function: Callable[[Array], Array]

    def at(self, *values: float) -> list[float]:
        return self._values(np.array(values, dtype=float)).tolist()

    def _values(self, places: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.function(places) + 0.0

    def after(self, first: "Link") -> "Link":
        kind = type(self) if type(first) is Link else type(first)
        return kind(lambda values: self.function(first.function(values)))

    def image(self, ends: Ends) -> Ends:
        first, second = self.at(*ends)
        return (second, first) if second < first else (first, second)

    def limits(self, limits: Ends) -> Ends:
        """Those that it is known not to pass, from its argument's."""
        return self.image(limits)

    def sides(self, limits: Ends) -> dict[str, tuple[str, ...]]:
        """The ends of its own that each end of its argument may decide."""
        first, second = self.at(*limits)
        lower, upper = ("lower", "upper") if first < second else ("upper", "lower")
        return {"lower": (lower,), "upper": (upper,)}

    def places(self, value: float, start: float, limits: Ends) -> list[float]:
        """Where its range first takes in the value, on each way out from `start` that does."""
        first, second = self.at(*limits)
        if value in (first, second) or not min(first, second) < value < max(first, second):
            return [end for end, at in zip(limits, (first, second), strict=True) if at == value]
        sign = 1 if first < second else -1
        low, high = np.arcsinh(np.clip(limits, -1e150, 1e150) * 1e150)
        for _ in range(70):
            middle = (low + high) / 2
            is_short = sign * (self.at(np.sinh(middle) / 1e150)[0] - value) < 0
            low, high = (middle, high) if is_short else (low, middle)
        return [float(np.sinh(high) / 1e150)]


class TurningLink(Link):
    """One that may rise and fall, jump, or have poles. Where it is undefined, it has no values."""

    def image(self, ends: Ends) -> Ends:
        if np.isnan(ends).any():
            return math.nan, math.nan
        return -self._most(-1, ends) + 0.0, self._most(1, ends)

    def limits(self, limits: Ends) -> Ends:
        return -math.inf, math.inf

    def sides(self, limits: Ends) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(("lower", "upper"), ("lower", "upper"))

    def places(self, value: float, start: float, limits: Ends) -> list[float]:
        sign, places = 1 if value > self.at(start)[0] else -1, []

        def reaches(place: float) -> bool:
            return self._most(sign, (min(start, place), max(start, place))) >= sign * value

        for way, limit in zip((-1, 1), limits, strict=True):
            room = min(abs(limit - start), _FAR[-1] * max(abs(start), 1))
            near, far = room * 1e-36, room
            for _ in range(32):
                middle = math.sqrt(near * far)
                near, far = (near, middle) if reaches(start + way * middle) else (middle, far)
            places += [start + way * far] if reaches(start + way * far) else []
        return places

    def _most(self, sign: int, ends: Ends) -> float:
        """The least upper bound of its values times the sign."""

        def signed(places: Array) -> Array:
            return np.fmax(sign * self._values(places), -np.inf)

        values = signed(grid := _grid(ends))
        k = int(values.argmax())
        around = [max(k - 1, 0), min(k + 1, len(grid) - 1)]
        most, place, (low, high) = values[k], grid[k], grid[around]
        if not np.isfinite(cell := high - low):
            return math.inf if most > _VAST else float(most)
        for _ in range(_ZOOMS):
            zoomed = signed(places := low + (high - low) * _ZOOM)
            if zoomed.max() > most:
                most, place = zoomed.max(), places[zoomed.argmax()]
            low, high = np.clip(place + (high - low) * _ZOOM[1] * np.array([-1, 1]), *ends)
        beside = np.clip(place + cell * np.outer([-1, 1], _CLOSING), *ends)
        if most > _VAST or runs_away(signed(beside.ravel()).reshape(2, -1).max(axis=0)):
            return math.inf
        beside = values[around][np.isfinite(values[around])].min(initial=0)
        touches_zero = ends[0] < place < ends[1] and 1e-6 * beside < most < 0
        return 0.0 if touches_zero else float(most)


def _grid(ends: Ends) -> Array:
    if np.isfinite(ends).all():
        return np.linspace(*ends, _GRID)
    centres = [0.0, *filter(math.isfinite, ends)]
    away = np.r_[-_FAR, 0, _FAR, -1e150, 1e150, -np.inf, np.inf]
    return np.unique(np.add.outer(centres, away).clip(*ends))
