"""The other local minima of the loss on all rows.

The tests on all rows look only at the loss's slope. So each minimum that the guard cannot reject
has an island of the set around it, which is too small for a walk or a slide to meet reliably.
"""

from collections.abc import Callable

import numpy as np

from sbi_rui.core.arrays import Array
from sbi_rui.core.seeds import generator
from sbi_rui.core.threads import one_thread
from sbi_rui.divergences import KL
from sbi_rui.models.regression import Regression
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.descents import local_minima, sketch_of
from sbi_rui.splitting.pilot import floored

__all__ = ["other_fits"]

_WORK = 1e9  # density evaluations: about a second or two
_EVALUATIONS = 200  # of the loss in a descent, for each parameter
_LEAST_STARTS, _MOST_STARTS, _DRAWS = 4, 64, 3


def other_fits(guard: ModelTest, members: Callable[[], Array]) -> Array:
    """From the model's own starts, and from `members` of the guard's set.

    A regression has hideouts for its other basins, and under `kl` only a mixture has any.
    """
    model, sample, rng = guard.model, guard.all_rows, generator(0, "other fits")
    has_one_basin = isinstance(guard.divergence, KL) and model.width == 1
    if isinstance(model, Regression) or has_one_basin:
        return guard.fits[:0]
    sketch = sketch_of(sample, rng)
    cost = _EVALUATIONS * guard.fits.shape[1] * len(sketch.rows) * model.width * model.row_work
    count = int(np.clip(_WORK / cost, _LEAST_STARTS, _MOST_STARTS))
    with one_thread():
        own = np.vstack([model.starts(sketch, rng) for _ in range(_DRAWS)])
        starts = [rng.permutation(each)[: count // 2] for each in (own, members())]
        space = floored(model, sample).including(guard.fits)
        return local_minima(
            model, guard.divergence, sample, space, np.vstack(starts), guard.fits[0]
        )
