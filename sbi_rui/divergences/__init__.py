"""From rows to terms. What to use when:

- `kl`: the likelihood's own target. Outliers move it.
- `density_power`, `l2`: robust targets that are still covered exactly.
- `summaries`: for a simulator, by learned summaries.
- `mmd`: exact and bounded. It also serves a simulator, far less sharply.
- `hellinger`, `total_variation`, `wasserstein`: metrics, covered only to within a factor ν.
"""

from typing import Any

from sbi_rui.core.registry import resolve
from sbi_rui.divergences.base import Divergence
from sbi_rui.divergences.density_power import L2, DensityPower
from sbi_rui.divergences.hellinger import Hellinger
from sbi_rui.divergences.kl import KL
from sbi_rui.divergences.mmd import MMD
from sbi_rui.divergences.summaries import SummaryDistance
from sbi_rui.divergences.total_variation import TotalVariation
from sbi_rui.divergences.wasserstein import Wasserstein
from sbi_rui.models import Model

__all__ = ["DIVERGENCES", "KL", "MMD", "Divergence", "divergence_for"]

DIVERGENCES: dict[str, type[Divergence]] = {
    "kl": KL,
    "density_power": DensityPower,
    "l2": L2,
    "hellinger": Hellinger,
    "total_variation": TotalVariation,
    "wasserstein": Wasserstein,
    "mmd": MMD,
    "summaries": SummaryDistance,
}


def divergence_for(model: Model, choice: Any) -> Divergence:
    """By its name or itself; or for None, the model's first: `kl`, or a simulator's `summaries`."""
    choice = model.divergences.names[0] if choice is None else choice
    return resolve("divergence", choice, DIVERGENCES, "terms", "loss")
