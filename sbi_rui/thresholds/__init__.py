"""From terms to a p-value. What to use when:

- `studentized`: the default, for a large sample.
- `betting`: usually the tightest rule that holds at any n. It needs bounded terms.
- `empirical_bernstein`, `empirical_bentkus`: likewise, and in the paper.
- `hoeffding`, `chebyshev`, `bernstein`, `bentkus`: hold at any n, and never expand a table.
- `split_lrt`: only if the model is right.
"""

from sbi_rui.thresholds.base import BoundedRule, Terms, Threshold
from sbi_rui.thresholds.bentkus import Bentkus, EmpiricalBentkus
from sbi_rui.thresholds.concentration import Bernstein, Chebyshev, Hoeffding
from sbi_rui.thresholds.martingale import Betting, EmpiricalBernstein
from sbi_rui.thresholds.split_lrt import SplitLRT
from sbi_rui.thresholds.studentized import Studentized

__all__ = ["THRESHOLDS", "BoundedRule", "SplitLRT", "Studentized", "Terms", "Threshold"]

THRESHOLDS: dict[str, type[Threshold]] = {
    "studentized": Studentized,
    "split_lrt": SplitLRT,
    "hoeffding": Hoeffding,
    "chebyshev": Chebyshev,
    "bernstein": Bernstein,
    "bentkus": Bentkus,
    "empirical_bernstein": EmpiricalBernstein,
    "empirical_bentkus": EmpiricalBentkus,
    "betting": Betting,
}
