"""The test of one split: each θ against one pilot, on the test rows."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.errors import InputError
from sbi_rui.divergences import Divergence
from sbi_rui.fitting.kinds import bound, problem_for
from sbi_rui.fitting.pilot import admitting, checked_pilot, fit_cells, fits_beside, window_for
from sbi_rui.models import Law, Sample
from sbi_rui.models.base import as_model
from sbi_rui.models.groups import as_codes
from sbi_rui.models.sample import as_frequencies
from sbi_rui.protocol import Verdict, blame
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.given import Given, unpacked
from sbi_rui.splitting.pairing import (
    guarantee_of,
    pair,
    require_groups,
    require_range,
    require_support,
)
from sbi_rui.splitting.shuffling import shuffle_for
from sbi_rui.splitting.ties import FEWEST_UNUSUAL, sample_warnings, unusual_rows
from sbi_rui.splitting.workload import workload_of
from sbi_rui.thresholds import BoundedRule, Studentized, Terms

__all__ = ["SplitTest"]


class SplitTest(ModelTest):
    """Rejects θ when the pilot fits the test rows significantly better. For a split of your own.

    `pilot_theta` must lie in the model, and must not depend on `test_rows`. `counts` gives the
    frequency of each test row, and `groups` its group, none of which may have a row among those
    that the pilot saw. Defaults that would come from `pilot_rows` (a kernel's bandwidth)
    come from the pilot distribution if there are none. `seed` shuffles the rows for rules that
    read them in order.
    """

    fitted = False  # whether the pilot is the built-in fit

    def __init__(
        self,
        model: Any,
        test_rows: Any,
        pilot_theta: Any,
        *,
        divergence: Any = None,
        threshold: Any = "studentized",
        counts: Any = None,
        groups: Any = None,
        pilot_rows: Any = None,
        seed: int = 0,
    ) -> None:
        given = unpacked(as_model(model), test_rows, counts, groups)
        self.model = bound(model, given.data, given.counts)
        self.seed = whole(seed, "seed", 0)
        divergence, self.threshold = pair(self.model, divergence, threshold)
        self._take_rows(given)
        self.pilot_sample = self._pilot_part(pilot_rows, given, counts, groups)
        self.n_rows = self.sample.size + (self.pilot_sample.size if self.pilot_sample else 0)
        self._take_pilot(pilot_theta, divergence)
        self.divergence = divergence.settled(self.model, self.pilot_sample or self.pilot_law, seed)
        self._require_guarantee()
        self.guarantee = guarantee_of(self.divergence, self.threshold)
        self._prepared, self._scale = self._pilots_side()
        is_unvarying = unusual_rows(self.model, self.sample) < FEWEST_UNUSUAL
        self._unit = None
        if is_unvarying and isinstance(self.threshold, Studentized) and self.threshold.floor:
            self._unit = self.divergence.unit(self.pilot_law, self.pilot_sample or self.sample)
        self._integrates = self.divergence.nodes_for(Law(self.model, self._any_theta), self._x) > 0
        self._shuffle = shuffle_for(self.threshold, self._rows, self.test_counts, seed, self._x)
        self.cost, self.chunk = workload_of(
            self.model, self.divergence, self.threshold, self.pilot_law, self._x, self.sample
        )
        self._watch_the_model()

    def _take_rows(self, given: Given) -> None:
        self._rows = self.model.read(given.data).copy()
        self.test_counts = as_frequencies(given.counts, len(self._rows))
        self.test_groups = as_codes(given.groups, len(self._rows))
        self.sample = Sample.tally(self._rows, self.test_counts, self.test_groups)
        if self.sample.size < 2:
            raise InputError(f"Too few test rows: there are {self.sample.size}, and it takes 2.")
        if self.sample.groups is not None:
            require_groups(self.threshold)
            if len(self.sample.groups) < 2:
                raise InputError("Too few groups: the test rows are all in one, and it takes 2.")
        self._x = torch.tensor(self.sample.rows)
        self._weights = self._x.new_tensor(self.sample.weights)

    def _pilot_part(self, rows: Any, tested: Given, counts: Any, groups: Any) -> Sample | None:
        """Frequencies and groups that are given as columns' names serve these rows too."""
        if rows is not None and not isinstance(rows, Sample):
            names = [name if isinstance(name, str) else None for name in (counts, groups)]
            given = unpacked(self.model, rows, *names)
            if given.groups is not None and given.groups.isin(tested.groups).any():
                raise InputError(
                    "A group has both test rows and pilot rows. Split by whole groups."
                )
            read = self.model.read(given.data)
            size = len(read)
            rows = Sample.tally(
                read, as_frequencies(given.counts, size), as_codes(given.groups, size)
            )
        return rows if rows and rows.size else None

    def _take_pilot(self, pilot_theta: Any, divergence: Divergence) -> None:
        """Set the pilot, and a window that holds it."""
        if not isinstance(pilot_theta, Law):
            self.model = admitting(self.model, [pilot_theta], self.all_rows)
        self.space = window_for(self.model, divergence, self.all_rows)
        if isinstance(pilot_theta, Law):  # of another family, for a composite test
            self.pilot_law = pilot_theta
        else:
            pilot = checked_pilot(pilot_theta, self.space)
            self.space = self.window_holding(pilot)
            self.pilot_law = Law(self.model, self._x.new_tensor(pilot))
        self.pilot: Array = self.pilot_law.theta[0].numpy().copy()

    @property
    def _any_theta(self) -> Tensor:
        """Some θ of the tested family, which a composite test's pilot is not."""
        return self._x.new_tensor(
            self.space.sample(1) if self.estimate is None else self.pilot[None]
        )

    def _require_guarantee(self) -> None:
        """The rule's range must exist for both families, and a promised support hold the rows."""
        if self.estimate is None:
            require_range(self.divergence, self.threshold, Law(self.model, self._any_theta))
        require_range(self.divergence, self.threshold, self.pilot_law)
        require_support(self.divergence, self._rows)

    def _pilots_side(self) -> tuple[Any, float]:
        """What every θ's terms need of the pilot, and their unit. A failure is blamed on it."""
        computed: list[Any] = []

        def compute(_: Array) -> Array:
            prepared = self.divergence.prepare(self.pilot_law, self._x, self._weights)
            scale = self.divergence.scale(self.pilot_law, self.pilot_sample or self.sample)
            computed.extend([prepared, scale])
            return np.array([np.nan if _has_nan(prepared) else scale])

        is_in_model = self.estimate is not None
        blame(
            compute,
            self.pilot[None],
            self.space if is_in_model else problem_for(self.pilot_law.model, self.all_rows).window,
        )
        return computed[0], computed[1]

    @property
    def has_floor(self) -> bool:
        """Whether so few rows vary that its rule puts a floor under the p-value."""
        return self._unit is not None

    @property
    def _is_one_plain_mean(self) -> bool:
        return self.sample.groups is None and not self.threshold.ordered

    @property
    def test_rows(self) -> Any:
        """The rows as given, in the order of `terms`. `test_counts` has their frequencies."""
        return self.model.present(self._rows)

    @cached_property
    def all_rows(self) -> Sample:
        if self.pilot_sample is None:
            return self.sample
        return self.sample.joined(self.pilot_sample)

    @property
    def estimate(self) -> Array | None:
        return self.pilot if self.pilot_law.model is self.model else None

    @property
    def hints(self) -> Array:
        """The pilot, and the best fit to the test rows in each cell, which lies deep in the set."""
        if self.is_unfitted:
            return super().hints
        return np.vstack([super().hints, self._fits_to_test_rows])

    @cached_property
    def other_fits(self) -> Array:
        known = self.hints[:0] if self.is_unfitted else self.hints
        return fits_beside(self.model, self.divergence, self.sample, known)

    @cached_property
    def _fits_to_test_rows(self) -> Array:
        return fit_cells(self.model, self.divergence, [self.sample], [self.seed])[0]

    @property
    def warnings(self) -> list[str]:
        groups = self.all_rows.groups or self.sample.groups
        return self.cautions + sample_warnings(
            self.pilot_law, self.divergence, self.threshold, self.sample, groups, "test row"
        )

    def terms(self, theta: Any) -> Array:
        """T for each θ and test row: (B, n), or (n,) for one θ."""
        self.require_unchanged()
        batch, single = self.space.batch(theta)
        for outside in batch[~self.space.holds(batch, beyond_window=True)]:
            raise InputError(f"θ = ({self.space.describe(outside)}) lies outside the model.")
        x = self._x.new_tensor(self._rows)
        counts = np.ones(len(x)) if self.test_counts is None else self.test_counts

        def terms_of(chunk: Array) -> Array:
            p = self.law_at(x.new_tensor(chunk))
            constant, rows, _ = self.divergence.terms(p, self.pilot_law, x, prepared)
            return (constant + rows).numpy()

        with torch.no_grad():
            prepared = self.divergence.prepare(
                self.pilot_law, x, x.new_tensor(counts / counts.sum())
            )
        terms = in_chunks(lambda chunk: blame(terms_of, chunk, self.space), batch, self.chunk)
        return terms[0] if single else terms.reshape(len(batch), len(x))

    def verdict(self, theta: Array) -> Verdict:
        size = self.chunk_for(theta)
        order: Any = "F" if size > 64 * len(self._x) else "C"  # along memory: the long axis

        def judge(chunk: Array) -> Verdict:
            return self.threshold.judge(self.gather(torch.from_numpy(chunk.astype(float, order))))

        return Verdict.in_chunks(judge, theta, size)

    def chunk_for(self, theta: Array) -> int:
        """More of them, where they list only some of a mixture's components."""
        return max(1, self.chunk * len(self.space.names) // theta.shape[1])

    def law_at(self, theta: Tensor) -> Law:
        return Law(self.model, self.model.spikes.resolvable(theta) if self._integrates else theta)

    def gather(self, theta: Tensor) -> Terms:
        """The terms of one chunk of θ, with all that a rule needs to know of them."""
        p = self.law_at(theta)
        constant, rows, noise = self.divergence.terms(p, self.pilot_law, self._x, self._prepared)
        terms = Terms(constant, rows, self._weights, self.sample.size, self._scale, noise=noise)
        terms.order, terms.normals = self._shuffle
        terms.unit = self._unit
        terms.log_ratios = self.divergence.is_likelihood
        terms.groups = self.sample.groups
        if isinstance(self.threshold, BoundedRule) and self.threshold.needs_range:
            if self.threshold.bounds is None:
                terms.lower, terms.upper = self.divergence.bounds(p, self.pilot_law, constant)
            else:
                terms.lower, terms.upper = (
                    torch.full_like(constant, end) for end in self.threshold.bounds
                )
            self._check_range(theta, constant + rows, terms.lower, terms.upper)
        return terms

    def _check_range(self, theta: Tensor, values: Tensor, lower: Tensor, upper: Tensor) -> None:
        slack = 1e-9 * (upper - lower + self._scale)
        outside = ((values < lower - slack) | (values > upper + slack)) & values.isfinite()
        if outside.any():
            k, row = outside.nonzero()[0]
            raise InputError(
                f"At θ = ({self.space.describe(theta[k].numpy())}) a term is "
                f"{values[k, row]:.6g}, outside its bounds [{lower[k, 0]:.6g}, {upper[k, 0]:.6g}]. "
                "Widen the bounds, or narrow the model's."
            )


def _has_nan(prepared: Any) -> bool:
    parts = prepared if isinstance(prepared, tuple) else (prepared,)
    return any(torch.is_tensor(part) and bool(part.isnan().any()) for part in parts)
