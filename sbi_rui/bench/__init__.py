"""The bench: how well a proposal and a surrogate learn a set, for the exact tests that they spend.

table = bench.run("himmelblau", proposal=MyProposal(), seeds=5)
bench.plot(table)
"""

from sbi_rui.bench.catalogue import problems
from sbi_rui.bench.curves import paired, plot
from sbi_rui.bench.running import run

__all__ = ["paired", "plot", "problems", "run"]
