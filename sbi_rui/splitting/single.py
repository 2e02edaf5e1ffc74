"""The test of one split: each θ against one pilot, on the test rows."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_rui import limits
from sbi_rui.arrays import Array, generator, whole
from sbi_rui.errors import InputError
from sbi_rui.models import Law, Sample, Simulator
from sbi_rui.models.base import as_model
from sbi_rui.models.sample import as_frequencies
from sbi_rui.protocol import Verdict, blame
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.pairing import guarantee_of, pair, require_range, require_support
from sbi_rui.splitting.pilot import fit_cells, window_for
from sbi_rui.splitting.ties import tie_warnings
from sbi_rui.thresholds import BoundedRule, Studentized, Terms

__all__ = ["SplitTest", "device_of"]

_ELEMENTS = 2**18  # of a chunk's tensors: 2 MiB, about a core's cache


class SplitTest(ModelTest):
    """Rejects θ when the pilot fits the test rows significantly better. For a split of your own.

    `pilot_theta` must lie in the model, and must not depend on `test_rows`. `counts` gives the
    frequency of each test row. Defaults that would come from `pilot_rows` (a kernel's bandwidth)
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
        divergence: Any = "kl",
        threshold: Any = "studentized",
        counts: Any = None,
        pilot_rows: Any = None,
        seed: int = 0,
    ) -> None:
        self.model = as_model(model).bound_to(test_rows)
        self.seed = whole(seed, "seed", 0)
        divergence, self.threshold = pair(self.model, divergence, threshold)
        self._rows = self.model.read(test_rows).copy()
        self.test_counts = as_frequencies(counts, len(self._rows))
        self.sample = Sample.tally(self._rows, self.test_counts)
        if self.sample.size < 2:
            raise InputError(f"Too few test rows: there are {self.sample.size}, and it takes 2.")
        if pilot_rows is not None and not isinstance(pilot_rows, Sample):
            pilot_rows = Sample.tally(self.model.read(pilot_rows))
        self.pilot_sample: Sample | None = pilot_rows if pilot_rows and pilot_rows.size else None
        self.n_rows = self.sample.size + (self.pilot_sample.size if self.pilot_sample else 0)
        self.space = window_for(self.model, divergence, self.all_rows)

        self._x = torch.tensor(self.sample.rows, device=device_of(test_rows))
        self._weights = self._x.new_tensor(self.sample.weights)
        self.pilot_law = self._as_law(pilot_theta)
        self.pilot: Array = self.pilot_law.theta[0].cpu().numpy().copy()
        self.divergence = divergence.settled(self.model, self.pilot_sample or self.pilot_law, seed)
        for law in (Law(self.model, self._anchor), self.pilot_law):
            require_range(self.divergence, self.threshold, law)
        require_support(self.divergence, self._rows)
        self.guarantee = guarantee_of(self.divergence, self.threshold)
        foreign = self.pilot_law.model is not self.model
        home = self.pilot_law.model.space_for(self.all_rows) if foreign else self.space
        blame(self._prepare, self.pilot[None], home)

        per_row = self.model.width * self.model.row_work + self._x[0].numel() / 8
        ordered = 8 * self.sample.size if self.threshold.ordered else 0
        integrals = self.divergence.work * self.model.width**2
        self.chunk = max(
            1, int(_ELEMENTS / max(len(self._x) * self.model.width, ordered, integrals))
        )
        self.cost = len(self._x) * per_row + ordered + self._hidden_cost()

    def _as_law(self, pilot_theta: Any) -> Law:
        if isinstance(pilot_theta, Law):  # of another family, for a composite test
            self._anchor = self._x.new_tensor(self.space.sample(1))
            return Law(pilot_theta.model, pilot_theta.theta.to(self._x))
        pilot = self.space.batch(pilot_theta)[0]
        if len(pilot) != 1:
            raise InputError(f"The pilot must be one θ, not {len(pilot)}.")
        if self.model.note and not self.space.holds(pilot, beyond_window=True)[0]:
            self.model = self.model.unrounded()  # a default floor gives way to the user's pilot
            self.space = self.model.space_for(self.all_rows)
        if not self.space.holds(pilot, beyond_window=True)[0]:
            raise InputError(
                f"The pilot ({self.space.describe(pilot[0])}) lies outside the model {self.space}, "
                "which would void the coverage. Keep it within the bounds, with weights that "
                "sum to 1."
            )
        self.space = self.space.including(np.vstack([pilot, self.relabelled(pilot)]))
        self._anchor = self._x.new_tensor(pilot)
        return Law(self.model, self._anchor)

    def _prepare(self, pilot: Array) -> Array:
        self._prepared = self.divergence.prepare(self.pilot_law, self._x, self._weights)
        self._scale = self.divergence.scale(self.pilot_law, self.pilot_sample or self.sample)
        self._order = self._normals = None
        if self.threshold.ordered:
            if self.sample.size > limits.MAX_ROWS:
                raise InputError(
                    f"This {self.threshold.name!r} rule reads rows one by one, and "
                    f"{self.sample.size:,} exceed its limit of {limits.MAX_ROWS:,}. Use one that "
                    "works on tallies, such as 'studentized', 'hoeffding' or 'bentkus'."
                )
            rng = generator(self.seed, "order")
            order = rng.permutation(self._individuals())
            self._order = torch.tensor(order, device=self._x.device)
            self._normals = self._x.new_tensor(rng.standard_normal(len(order)))
        parts = self._prepared if isinstance(self._prepared, tuple) else (self._prepared,)
        failed = any(torch.is_tensor(part) and part.isnan().any() for part in parts)
        return np.full(1, np.nan if failed else self._scale)

    def _individuals(self) -> Array:
        """Each individual's place among the distinct rows, in the order given.

        Independent rows then stay independent under any one seed's shuffle. Sorted ones would not.
        """
        counts = np.ones(len(self._rows), int) if self.test_counts is None else self.test_counts
        rows = self._rows[counts > 0]
        places = np.unique(rows, axis=0 if rows.ndim > 1 else None, return_inverse=True)[1]
        return places.ravel().repeat(counts[counts > 0])

    def _hidden_cost(self) -> float:
        """The work of simulations, integrals and the rule itself."""
        if isinstance(self.model, Simulator):
            return self.model.draws * (2 * self.model.draws + len(self._x))
        nodes = self.divergence.nodes_for(self.pilot_law, self._x) * self.model.width**1.5
        return nodes * self.divergence.passes * self.model.dearness + self.threshold.work

    @property
    def test_rows(self) -> Any:
        """The rows as given, in the order of `terms`. `test_counts` has their frequencies."""
        return self.model.present(self._rows)

    @cached_property
    def all_rows(self) -> Sample:
        if self.pilot_sample is None:
            return self.sample
        parts = self.sample, self.pilot_sample
        rows, counts = (np.concatenate([getattr(p, a) for p in parts]) for a in ("rows", "counts"))
        return Sample.tally(rows, counts)

    @property
    def estimate(self) -> Array | None:
        return self.pilot if self.pilot_law.model is self.model else None

    @cached_property
    def hints(self) -> Array:
        """The pilot, and the best fit to the test rows in each cell, which lies deep in the set."""
        fits = fit_cells(self.model, self.divergence, [self.sample], [self.seed])[0]
        return np.vstack([super().hints, fits])

    @property
    def warnings(self) -> list[str]:
        found = self.model.cautions(self.sample)
        outcomes = self.model.outcomes(self.sample)
        unusual = outcomes.size - outcomes.counts.max()
        if isinstance(self.threshold, Studentized) and unusual < 10:
            found.append(
                f"Only {unusual} test row(s) differ from the commonest value, so the large-sample "
                "rule 'studentized' may cover too rarely. Use a finite-sample rule such as "
                "'betting' or 'hoeffding', with a bounded divergence such as 'l2'."
            )
        return found + tie_warnings(self.pilot_law, self.divergence, self.sample)

    def terms(self, theta: Any) -> Array:
        """T for each θ and test row: (B, n), or (n,) for one θ."""
        batch, single = self.space.batch(theta)
        for outside in batch[~self.space.holds(batch, beyond_window=True)]:
            raise InputError(f"θ = ({self.space.describe(outside)}) lies outside the model.")
        x = self._x.new_tensor(self._rows)
        counts = np.ones(len(x)) if self.test_counts is None else self.test_counts

        def of(part: Array) -> Array:
            p = Law(self.model, x.new_tensor(part))
            constant, rows, _ = self.divergence.terms(p, self.pilot_law, x, prepared)
            return (constant + rows).cpu().numpy()

        with torch.no_grad():
            prepared = self.divergence.prepare(
                self.pilot_law, x, x.new_tensor(counts / counts.sum())
            )
        terms = np.empty((len(batch), len(x)))
        for at in range(0, len(batch), self.chunk):
            terms[at : at + self.chunk] = blame(of, batch[at : at + self.chunk], self.space)
        return terms[0] if single else terms

    def verdict(self, theta: Array) -> Verdict:
        order: Any = "F" if self.chunk > 64 * len(self._x) else "C"  # along memory: the long axis
        parts = (theta[at : at + self.chunk].copy(order) for at in range(0, len(theta), self.chunk))
        terms = (self.gather(torch.from_numpy(part).to(self._x)) for part in parts)
        return Verdict.joined(map(self.threshold.judge, terms), len(theta))

    def gather(self, theta: Tensor) -> Terms:
        """The terms of one chunk of θ, with all that a rule needs to know of them."""
        p = Law(self.model, theta)
        constant, rows, noise = self.divergence.terms(p, self.pilot_law, self._x, self._prepared)
        terms = Terms(constant, rows, self._weights, self.sample.size, self._scale, noise=noise)
        terms.order, terms.normals = self._order, self._normals
        terms.log_ratios = self.divergence.name == "kl"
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
                f"At θ = ({self.space.describe(theta[k].cpu().numpy())}) a term is "
                f"{values[k, row]:.6g}, outside its bounds [{lower[k, 0]:.6g}, {upper[k, 0]:.6g}]. "
                "Widen the bounds, or narrow the model's."
            )


def device_of(data: Any) -> torch.device:
    first = data[0] if isinstance(data, tuple) and data else data
    return first.device if torch.is_tensor(first) else torch.device("cpu")
