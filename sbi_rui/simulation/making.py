"""From a simulator and some rows to the model that a fit or a test takes."""

from typing import Any

import numpy as np

from sbi_rui.core.errors import InputError
from sbi_rui.core.identity import lasting_repr
from sbi_rui.core.threads import one_thread
from sbi_rui.models import Sample
from sbi_rui.models.custom.emulated import Emulated, Simulations
from sbi_rui.models.custom.simulator import Simulator
from sbi_rui.simulation.learning import learned, require_simulator, rows_to_learn_from
from sbi_rui.simulation.rounds import Rounds
from sbi_rui.simulation.runs import Running, running
from sbi_rui.simulation.summaries import GivenSummaries, LearnedSummaries

__all__ = ["FOR_A_FIT", "FOR_A_SPLIT", "emulated"]

# The spread of the last design, in standard errors of the rows that it is made for. A wider one
# shows the slopes better and the fit itself worse. A split set is about twice as wide as a fit's.
FOR_A_FIT, FOR_A_SPLIT = 2.0, 2.8
_A_ROW = 130  # simulated rows for each observed one
_USUAL_ROWS = 40_000, 2_000_000  # the fewest, and the most
_FURTHER_ROUNDS = 2  # where there is no cap


def emulated(
    simulator: Simulator, sample: Sample, shape: tuple[int, ...], how: Running, reach: float
) -> Emulated:
    """The `sample` has the simulator's own rows, of that `shape`."""
    require_simulator(simulator)
    summaries: Any = simulator.summaries
    if isinstance(summaries, LearnedSummaries) and summaries.names != simulator.space.names:
        raise InputError(
            f"These summaries were learned for the parameters {', '.join(summaries.names)}, and "
            "not for this simulator's."
        )
    to_learn, cap = rows_to_learn_from(simulator) if summaries is None else 0, simulator.simulations
    planned = cap or to_learn + int(np.clip(_A_ROW * sample.size, *_USUAL_ROWS))
    purpose = f"data {sample.digest()}; {to_learn} rows to learn from; {lasting_repr(how.proposal)}"
    with one_thread(), running(simulator, how, shape, planned, purpose) as runs:
        if summaries is None:
            simulator = simulator.with_summaries(summaries := learned(runs, [sample], how.seed))
        elif not isinstance(summaries, LearnedSummaries):
            summaries = GivenSummaries(summaries, shape)
        rows, counts, codes = sample.untallied()
        summarised = Sample.tally(summaries(rows.reshape(len(rows), -1)), counts, codes)
        rounds = Rounds(runs, summaries, summarised, reach)
        outcome = rounds.run(planned - runs.spent, 0 if cap else _FURTHER_ROUNDS)
    is_foreign = not summaries.were_learned_for(outcome.plausible[0])
    simulations = Simulations(
        runs.spent,
        outcome.widening,
        is_foreign,
        runs.is_repeatable,
        outcome.plausible,
        outcome.deviations,
        outcome.shrinking,
        outcome.examples,
    )
    return Emulated(
        simulator, summaries, outcome.emulator, simulations, simulator.space, repr(simulator)
    )
