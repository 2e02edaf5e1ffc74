"""What one θ costs a split test, and how many θ fit in a core's cache."""

from typing import NamedTuple

from torch import Tensor

from sbi_rui.divergences import Divergence
from sbi_rui.models import Law, Model, Sample
from sbi_rui.thresholds import Threshold

__all__ = ["Workload", "workload_of"]

_ELEMENTS = 2**19  # of a chunk's tensors. More would leave the cache, and fewer pay more for calls.
_COLUMNS_A_DENSITY = 8  # so many products in a linear predictor take as long as one density
_PASSES_IN_ORDER = 8  # over every individual, for a rule that reads them one by one


class Workload(NamedTuple):
    cost: float  # rough density evaluations for one θ. It sizes searches and the audit.
    chunk: int  # the θ to evaluate at once


def workload_of(
    model: Model,
    divergence: Divergence,
    threshold: Threshold,
    pilot: Law,
    x: Tensor,
    sample: Sample,
) -> Workload:
    """`x` holds the sample's distinct rows."""
    in_order = _PASSES_IN_ORDER * sample.size if threshold.ordered else 0
    in_groups = 0 if sample.groups is None else len(sample.groups.row)
    held = len(x) * model.work.held
    widest = max(held, in_order, len(sample.groups or ()), divergence.work * model.work.width**2)
    on_rows = len(x) * (model.work.width * model.work.row_work + x[0].numel() / _COLUMNS_A_DENSITY)
    if model.work.draws:  # kernels among its draws, and between them and the rows
        hidden: float = model.work.draws * (2 * model.work.draws + len(x))
    else:  # integrals, and the rule itself
        nodes = divergence.nodes_for(pilot, x) * model.work.width**1.5
        hidden = nodes * divergence.passes * model.work.integral_cost + threshold.work
    cost = on_rows + in_order + in_groups + hidden + model.work.fixed
    return Workload(cost, max(1, int(_ELEMENTS / widest)))
