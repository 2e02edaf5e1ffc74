"""What tests made from a model and data share, whether of one split or of several."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from sbi_rui.core.arrays import Array
from sbi_rui.core.chunks import in_chunks
from sbi_rui.core.unchanged import Unchanged
from sbi_rui.divergences import Divergence
from sbi_rui.fitting.certified import with_fewer_components
from sbi_rui.fitting.kinds import problem_for
from sbi_rui.fitting.pilot import fit_cells, fit_thoroughly, window_for
from sbi_rui.hints import Costs, Description, Fit, LearningHints, SearchHints, Subfamily
from sbi_rui.models import Law, Model, Sample
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.univariate.count_mixture import CountMixture
from sbi_rui.models.watching import watched
from sbi_rui.protocol import InvertibleTest, Verdict
from sbi_rui.search.symmetry import TOLD_APART
from sbi_rui.splitting.fingerprints import MOST_ROWS, Summaries, probes_of
from sbi_rui.splitting.interpolation import Interpolant, RowTerms, interpolation_of
from sbi_rui.thresholds import Threshold

__all__ = ["ModelTest", "details_of"]

_SUBSAMPLE = 4000  # rows that are enough to place a start
_MANY = 40  # dimensions of a mixture, beyond which subset simulation keeps too few ancestors
_STARTS = 8  # the most from each part of the rows


class ModelTest(InvertibleTest):
    """A test that sees θ only through P_θ, and so can give the builder a fingerprint."""

    model: Model
    divergence: Divergence
    threshold: Threshold
    sample: Sample  # the rows that are tested
    pilot_law: Law
    n_rows: int
    cost: float  # rough density evaluations for one θ
    is_split = True  # whether its score is of a pilot against θ, and so has a cusp there
    is_summarised = True  # whether a fingerprint in several variables has `Summaries`
    is_unfitted = False  # whether the pilot stands for every fit, so that the model runs less
    _density: Unchanged | None = None

    @property
    def runs_users_code(self) -> bool:
        return self.model.is_users_code

    def _watch_the_model(self) -> None:
        self._density = watched(self.pilot_law, self.sample, self.space)

    def require_unchanged(self) -> None:
        if self._density is not None:
            self._density.require()

    @property
    def costs(self) -> Costs:
        return Costs(self.cost)

    @property
    def search_hints(self) -> SearchHints:
        model, space = self.model, self.space
        columns = None if model.components is None else model.components.columns
        is_vast = space.dim > _MANY or self._has_spares or self.sample.rows.ndim > 1
        return SearchHints(
            likely=self._likely,
            other_fits=lambda: self.other_fits,
            starts=self._starts,
            candidates=self.candidates,
            fixed_entries=partial(model.spikes.fixed_entries, self.sample),
            exchangeable=columns,
            subfamily=self._subfamily,
            is_large=columns is not None and is_vast and len(space.continuous_cells) == 1,
            given_bounds=model.given_bounds,
        )

    @property
    def learning_hints(self) -> LearningHints:
        """In an identified model θ itself is a smoother input than the fingerprint."""
        has_twins = self.model.components is not None and isinstance(self.model, ConditionalModel)
        is_better = (self.model.has_fingerprint or has_twins) and not self.is_unfitted
        has_summaries = self.is_summarised and self.sample.rows.ndim > 1
        read = min(len(self.sample.rows), MOST_ROWS) if has_summaries else len(self.probes)
        cost = read * self.model.work.width * self.model.work.row_work
        hints = LearningHints(self.fingerprint, is_better, has_cusp=self.is_split, cost=cost)
        if self._fewer is not None:  # its exact test costs no more than its fingerprint
            return replace(hints, is_hard=True, directions=self._fewer.width)
        if isinstance(self.model, Emulated):  # its exact test runs no simulator, and is cheap
            return replace(hints, is_hard=True)
        if not (self.is_split and has_summaries):
            return hints
        return replace(hints, interpolation=self._interpolation, interpolant=self._interpolant)

    @property
    def _has_spares(self) -> bool:
        """Whether it sees only P_θ, of a count mixture whose components must overlap."""
        model = self.model
        return self.is_split and isinstance(model, CountMixture) and model.width > TOLD_APART

    @cached_property
    def _fewer(self) -> CountMixture | None:
        """The model with only the components that can matter, if the test sees no others."""
        is_served = self._has_spares and self.estimate is not None and not self.is_unfitted
        return with_fewer_components(self.model, self.all_rows) if is_served else None

    def _subfamily(self) -> Subfamily | None:
        if self._fewer is None:
            return None
        assert isinstance(self.model, CountMixture)
        return Subfamily(_OnFewerComponents(self, self._fewer), self.model.padded)

    @property
    def _row_terms(self) -> RowTerms:
        with torch.no_grad():
            unit = self.divergence.scale(self.pilot_law, self.sample) or 1.0
        return RowTerms(self.model, self.divergence, self.pilot_law, unit)

    def _interpolation(self, theta: Array, depth: float) -> dict[str, Array] | None:
        axes = 0 if self._is_one_plain_mean else self.space.dim + 1
        return interpolation_of(self._row_terms, self.sample, axes, theta, depth)

    def _interpolant(self, arrays: Mapping[str, Array]) -> Interpolant:
        return Interpolant(self._row_terms, self.sample.size, arrays)

    @property
    def description(self) -> Description:
        name = "pilot" if self.is_split else "fit"
        return Description(
            self.details, name, self.fit, lambda: self.all_rows.digest(), self._diagnostics
        )

    @property
    def hints(self) -> Array:
        """Some θ, (H, P), that are likely to be members."""
        return (
            np.empty((0, len(self.space.names))) if self.estimate is None else self.estimate[None]
        )

    @property
    def other_fits(self) -> Array:
        return np.empty((0, len(self.space.names)))

    def fingerprint(self, theta: Array) -> Array:
        summaries = self._summaries if self.is_summarised and self.sample.rows.ndim > 1 else None
        probes, log_q = self._at_probes
        probed = summaries is None or not (summaries.covers_all and self._is_one_plain_mean)

        def features(chunk: Array) -> Array:
            law = Law(self.model, probes.new_tensor(chunk))
            columns = [self.divergence.fingerprint(law, probes, log_q)] if probed else []
            if summaries:
                columns.append(summaries(law))
            return torch.cat(columns, dim=1).numpy()

        rows = len(summaries.x) if summaries else len(probes)
        numbers = rows * self.model.work.held
        with torch.no_grad():
            if not len(theta):
                return features(self.space.sample(1))[:0]
            return in_chunks(features, theta, max(1, 2**17 // numbers))

    @property
    def _is_one_plain_mean(self) -> bool:
        """Whether the score rests on the mean and the spread of the rows' terms, and no more."""
        return False

    @cached_property
    def _summaries(self) -> Summaries:
        return Summaries(self.divergence, self.pilot_law, self.sample)

    def _likely(self) -> Array:
        plausible = self.model.plausible
        return self.hints if plausible is None else np.vstack([self.hints, plausible])

    def _starts(self, rng: np.random.Generator) -> Array:
        subsample = self.sample.thinned(_SUBSAMPLE, rng)
        guides = [subsample, *self.model.cores(subsample, rng)]
        return np.vstack([problem_for(self.model, guide).starts(rng)[:_STARTS] for guide in guides])

    def candidates(self, near: Array, count: int, rng: np.random.Generator) -> Array:
        theta = self.model.candidates(self.sample, near, count, rng)
        is_likelihood = self.divergence.is_likelihood
        return self.model.spikes.narrowest(self.sample, theta) if is_likelihood else theta

    def _diagnostics(self, members: Array, boundary: float) -> list[str]:
        def excess(theta: Array) -> Array:
            return self.scores(theta) - boundary

        is_likelihood = self.divergence.is_likelihood
        texts = self.model.diagnostics(self.sample, members, self.space, excess, is_likelihood)
        if not len(members):
            return texts
        extreme = members[np.unique([members.argmin(axis=0), members.argmax(axis=0)])]
        return texts + problem_for(self.model, self.sample).cautions_at(extreme)

    @property
    def fits(self) -> Array:
        """The best θ for all the rows in each piece of the model, the best of all first."""
        return self.hints[:1] if self.is_unfitted else self._fits

    @cached_property
    def _fits(self) -> Array:
        return fit_thoroughly(
            self.model, self.divergence, self.all_rows, self.first_fits, self.hints
        )

    @cached_property
    def first_fits(self) -> Array:
        """Those `fits` after only as much search as a pilot gets."""
        return fit_cells(self.model, self.divergence, [self.all_rows], [0])[0]

    @cached_property
    def probes(self) -> Array:
        """Where the fingerprint reads the density. They shape no test, only features."""
        return probes_of(self.sample, self.space.dim, self.model.discrete)

    @cached_property
    def _at_probes(self) -> tuple[torch.Tensor, torch.Tensor]:
        points = self.pilot_law.theta.new_tensor(self.probes)
        with torch.no_grad():
            return points, self.pilot_law.log_density(points)

    @property
    def details(self) -> dict[str, Any]:
        details = details_of(self.model, self.divergence, self.all_rows)
        rule = {"threshold": repr(self.threshold), "nu": self.divergence.nu}
        return details | rule | {"n_rows": self.n_rows}

    @cached_property
    def cautions(self) -> list[str]:
        """The model's warnings about the rows that are tested."""
        return problem_for(self.model, self.sample).cautions("test rows")

    @property
    def fit(self) -> Fit | None:
        model, like = self.pilot_law
        if not model.is_univariate:
            return None

        def density(theta: Array, x: Array) -> Array:
            with torch.no_grad():
                return model.density(like.new_tensor(theta), like.new_tensor(x)).numpy()

        def mean(theta: Array) -> Array:
            with torch.no_grad():
                chunks = like.new_tensor(theta).split(1024)
                return torch.cat([model.mean(chunk) for chunk in chunks]).numpy()

        shown = self.all_rows
        return Fit(shown.rows, shown.counts, model.discrete, density, mean)

    @property
    def all_rows(self) -> Sample:
        """Both parts of the data, as far as they are known."""
        return self.sample


class _OnFewerComponents(ModelTest):
    """A count mixture's test, which takes the short θ of a smaller `model` as they are."""

    def __init__(self, test: ModelTest, model: CountMixture) -> None:
        self._test, self.model, self.pilot_law = test, model, test.pilot_law
        self.divergence, self.sample = test.divergence, test.sample
        self.cost = test.cost * model.width / test.model.work.width
        self.space = window_for(model, test.divergence, test.all_rows)

    def verdict(self, theta: Array) -> Verdict:
        return self._test.verdict(theta)

    @cached_property
    def hints(self) -> Array:
        return fit_cells(self.model, self.divergence, [self.sample], [0])[0]

    @property
    def search_hints(self) -> SearchHints:
        return replace(super().search_hints, is_large=True, is_nearly_convex=True)


def details_of(model: Model, divergence: Divergence, rows: Sample) -> dict[str, Any]:
    """What a summary says of a model and all its rows."""
    further = {"n_groups": len(rows.groups or ()), "note": model.note}
    details = {"n_rows": rows.size, "model": repr(model), "divergence": repr(divergence)}
    return details | model.tallies(rows) | {name: value for name, value in further.items() if value}
