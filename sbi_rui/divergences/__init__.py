"""From rows to terms. What to use when:

- `kl`: the likelihood's own target. Outliers move it.
- `density_power`, `l2`: robust targets that are still covered exactly.
- `mmd`: exact and bounded, and the only choice without a density.
- `hellinger`, `total_variation`, `wasserstein`: metrics, covered only to within a factor ν.
"""

from sbi_rui.divergences.base import Divergence
from sbi_rui.divergences.density_power import L2, DensityPower
from sbi_rui.divergences.hellinger import Hellinger
from sbi_rui.divergences.kl import KL
from sbi_rui.divergences.mmd import MMD
from sbi_rui.divergences.total_variation import TotalVariation
from sbi_rui.divergences.wasserstein import Wasserstein

__all__ = ["DIVERGENCES", "KL", "MMD", "Divergence"]

DIVERGENCES: dict[str, type[Divergence]] = {
    "kl": KL,
    "density_power": DensityPower,
    "l2": L2,
    "hellinger": Hellinger,
    "total_variation": TotalVariation,
    "wasserstein": Wasserstein,
    "mmd": MMD,
}
