"""The values at which a quantity's p-value is drawn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sbi_rui.report.profile import ProfilePicture, plot_profile
from sbi_rui.results.focusing import Focusing

__all__ = ["profile_picture", "profiles_drawing"]

_POINTS = 24  # on each side
_BEYOND = 1.6  # of the way from the estimate to an end
_OPEN = 4.0  # an open side is drawn so many times as far as the other
_ON_A_PAGE = 6


def profile_picture(focusing: Focusing, k: int, alpha: float) -> ProfilePicture:
    quantity, at, focus = focusing.quantities[k], focusing.estimates[k], focusing.focused[k]
    ends = np.array([focus.interval.lower, focus.interval.upper])
    reach = abs(ends - at)
    usual = reach[np.isfinite(reach)].max(initial=0) or abs(at) or 1.0
    reach = np.where(np.isfinite(reach), _BEYOND * np.maximum(reach, usual / 10), _OPEN * usual)
    shares = np.linspace(0, 1, _POINTS + 1)
    values = np.r_[at - reach[0] * shares, at + reach[1] * shares, ends[np.isfinite(ends)]]
    values = np.unique(quantity.reported(values.clip(*quantity.limits)))
    p_values = np.array(focusing.p_values([(k, value) for value in values]))
    return ProfilePicture(quantity.name, alpha, focus, values, p_values)


def profiles_drawing(focusing: Focusing, alpha: float) -> dict[str, Callable[..., Any]]:
    """By title, for the first few quantities."""
    places = range(min(len(focusing.quantities), _ON_A_PAGE))
    pictures = [profile_picture(focusing, k, alpha) for k in places]
    return {
        f"The profile of {picture.name}": partial(plot_profile, picture) for picture in pictures
    }
