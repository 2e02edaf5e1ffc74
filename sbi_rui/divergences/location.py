"""Two members of a normal location family, reduced to one number."""

from torch import Tensor

from sbi_rui.models import Law

__all__ = ["separation"]


def separation(p: Law, q: Law) -> Tensor:
    """The Mahalanobis distance, (B,), from the fall of each p's log density at q's centre."""
    fall = q.log_density(q.theta) - p.log_density(q.theta)
    return (2 * fall[:, 0]).clamp(min=0).sqrt()
