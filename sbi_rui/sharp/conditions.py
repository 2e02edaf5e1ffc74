"""What the sharp and focused tests need, what they promise, and a sign that it may not hold."""

from sbi_rui.core.arrays import Array
from sbi_rui.core.errors import InputError
from sbi_rui.divergences.base import Divergence, RowWise
from sbi_rui.models import Law, Model
from sbi_rui.models.smooth import why_not_smooth
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.pairing import served
from sbi_rui.thresholds import SplitLRT

__all__ = [
    "few_rows_decide",
    "guarantee_of",
    "require_loss",
    "require_sharpenable",
    "require_smooth",
]

_FEWEST_ROWS = 10  # that a gradient's variance may in effect rest on


def require_loss(divergence: Divergence, model: Model) -> RowWise:
    if not isinstance(divergence, RowWise):
        names = [repr(name) for name in served(model, "kl", "density_power", "l2", "summaries")]
        if len(names) > 1:
            advice = f"{', '.join(names[:-1])} or {names[-1]}, or use split_test"
        elif names:
            advice = f"{names[0]}, or use split_test"
        else:
            advice = "split_test"
        raise InputError(
            f"The sharp and focused tests need a divergence that is a mean of the rows' losses, "
            f"and {divergence.name!r} is not served. Use {advice}."
        )
    return divergence


def require_sharpenable(guard: ModelTest) -> RowWise:
    """The divergence of a test whose data and model the sharp tests can serve."""
    loss = require_loss(guard.divergence, guard.model)
    if isinstance(guard.threshold, SplitLRT):
        raise InputError(
            "'split_lrt' needs the model to be right, so it cannot guard a sharp test."
        )
    if guard.sample.groups is not None and guard.all_rows.groups is None:
        raise InputError(
            "The groups of the pilot rows are not known. Give groups as a column's name, or use "
            "sharp_test."
        )
    require_smooth(guard.pilot_law)
    return loss


def require_smooth(fit: Law) -> None:
    if reason := why_not_smooth(*fit):
        raise InputError(
            f"The sharp and focused tests need a density that is smooth in θ, but {reason}. They "
            "would then reject the truth. Use split_test."
        )


def guarantee_of(divergence: Divergence, quantity: str | None) -> str:
    target = f"the closest fit, the θ {divergence.closest}"
    claim = f"the set covers {target}."
    if quantity is not None:
        claim = (
            f"the interval covers {quantity} at {target}. It holds by itself, and not together "
            "with other intervals."
        )
    return (
        f"With probability about 1 − α or more {claim} The model may be wrong, and θ need not be "
        "identified. This needs a large sample, a density that is smooth in θ, and no handful of "
        "rows that decides the fit. It rests on a large-sample argument and on simulation, and has "
        "not been proved."
    )


def few_rows_decide(gradients: Array, counts: Array, robust: str | None, unit: str) -> list[str]:
    """A warning if (Σg²)²/Σg⁴ is small along some axis. `gradients` are those at the fit, (n, P),
    each of one `unit`: a row or a group. `robust` is a divergence to turn to, if there is one."""
    sizes = abs(gradients).max(axis=0)
    squares = (gradients[:, (sizes > 1e-6 * sizes.max(initial=0)) & (sizes < 1e100)]) ** 2
    squares = squares / squares.max(axis=0)
    rows = ((counts @ squares) ** 2 / (counts @ squares**2)).min(initial=_FEWEST_ROWS)
    if rows >= _FEWEST_ROWS:
        return []
    remedy = f"Use {robust!r}, which gives outliers less say" if robust else "Use split_test"
    return [
        f"In one direction the fit rests in effect on only {rows:.0f} {unit}(s), so this test may "
        f"cover too rarely, or give very wide intervals. {remedy}."
    ]
