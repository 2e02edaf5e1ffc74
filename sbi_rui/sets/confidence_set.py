"""The set that `build_set` returns."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from sbi_rui.arrays import Array, as_array, generator, whole, workers
from sbi_rui.builder.audit import Audit, held_out_doubts
from sbi_rui.builder.rounds import Build, run_rounds
from sbi_rui.builder.settings import plan_rounds
from sbi_rui.errors import InputError, warn
from sbi_rui.protocol import Fit, InvertibleTest
from sbi_rui.search.projection import Projection, Quantity
from sbi_rui.search.volume import Volume
from sbi_rui.sets.exploration import Exploration, unsettled_doubts
from sbi_rui.spaces import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ConfidenceSet"]

Path = str | os.PathLike[str]
_UNDEFINED = (
    "The function gave NaN at members of the set that lie beyond the search window. They were left "
    "out, so its interval may be too small."
)
_HISTORY = ["round", "tests", "total_tests", "members", "level", "validation_error"]


class ConfidenceSet:
    """Every θ that `test` does not reject at level `alpha`. It comes from `build_set` or `load`.

    `contains` and `p_value` are amortized: a surrogate answers, and errs outward. All else runs the
    exact test, when it is first asked for.
    """

    def __init__(self, build: Build, n_jobs: int = 1) -> None:
        self._build, self._explored = build, Exploration(build, n_jobs)
        self._said = set(build.test.warnings + held_out_doubts(build))  # when it was built
        self.test: InvertibleTest = build.test
        self.space: Space = build.test.space
        self.alpha: float = build.settings.alpha
        self.guarantee: str = build.test.guarantee

    def contains(self, theta: Any, alpha: float | None = None) -> Any:
        """Whether θ is in the set, or in the set of another level `alpha`."""
        boundary = self.test.boundary(self.alpha if alpha is None else alpha)
        if alpha not in (None, self.alpha):
            self._require_scores(f"at alpha={alpha:g}")
        batch, single = self.space.batch(theta)
        inside = self._explored.score(batch) <= boundary
        return bool(inside[0]) if single else inside

    def p_value(self, theta: Any) -> Any:
        self._require_scores("with a p-value")
        batch, single = self.space.batch(theta)
        p = special.ndtr(-self._explored.score(batch))
        return float(p[0]) if single else p

    def _require_scores(self, asked: str) -> None:
        if self.test.only_alpha is not None:
            raise InputError(f"An enlarged set cannot answer {asked}.")
        if self._build.settings.target == "indicator":
            raise InputError(
                f"A fit to the indicator is a smoothed membership at alpha={self.alpha:g}, and "
                f"cannot answer {asked}. Build with target='score', or ask region.test."
            )

    def surrogate_score(self, theta: Any) -> Any:
        """The surrogate's own Φ⁻¹(1 − p), with no blind spot mended. It is for comparing builds."""
        batch, single = self.space.batch(theta)
        score = self._explored.surrogate_score(batch)
        return float(score[0]) if single else score

    def _warn(self, doubts: list[str]) -> None:
        """Each doubt is raised once, and points at the first caller outside the package."""
        for text in doubts:
            if text not in self._said:
                self._said.add(text)
                warn(text)

    def _projections(self) -> list[Projection]:
        self._warn(self._explored.interval_doubts)
        return self._explored.projections

    def _project(self, quantities: dict[str, Quantity], **options: bool) -> list[Projection]:
        self._warn(self._explored.interval_doubts)
        found = self._explored.geometry.project(list(quantities.values()), **options)
        self._warn(unsettled_doubts(dict(zip(quantities, found, strict=True))))
        return found

    def intervals(self) -> pd.DataFrame:
        """By parameter: `lower`, `upper`, `estimate` (the pilot) and `at_edge`.

        The intervals hold simultaneously. `project` shows any gaps inside them.
        """
        found, estimate = self._projections(), self.test.estimate
        columns = {
            "lower": [projection.lower for projection in found],
            "upper": [projection.upper for projection in found],
            "estimate": np.nan if estimate is None else estimate,
            "at_edge": [projection.at_edge for projection in found],
        }
        return pd.DataFrame(columns, index=pd.Index(self.space.names, name="parameter"))

    def project(self, name_or_function: str | Callable[[torch.Tensor], Any]) -> Projection:
        """The values of a parameter, or of a function from a (B, P) tensor to (B,), over the set.

        For a model of one variable, "mean" is the distribution's mean, which needs no labels.
        """
        if callable(name_or_function):
            name = getattr(name_or_function, "__name__", "the function")
            return self._project({name: Quantity(self._checked(name_or_function))})[0]
        if name_or_function == "mean" and "mean" not in self.space.names and self.test.fit:
            return self._project({"the mean": Quantity(self.test.fit.mean)})[0]
        column = self.space.index(name_or_function)
        return self._projections()[column]

    def _checked(self, function: Callable[[torch.Tensor], Any]) -> Callable[[Array], Array]:
        def values(theta: Array) -> Array:
            with np.errstate(all="ignore"):
                found = as_array(function(torch.tensor(theta)), "What the function returns")
            if found.size != len(theta):
                raise InputError(f"The function gave shape {found.shape} for {len(theta)} θ.")
            undefined = theta[np.isnan(found.ravel())]  # which is no matter outside the set
            undefined = undefined[self.test.contains(undefined, self.alpha)]
            for culprit in undefined[self.space.holds(undefined)][:1]:
                raise InputError(f"The function gave NaN at θ = ({self.space.describe(culprit)}).")
            if len(undefined):
                self._warn([_UNDEFINED])
            return found.ravel()

        return values

    def probability(self, values: Any) -> Projection:
        """The probability that a count is one of `values`, over the set."""
        fit, x = self._fit(), np.unique(as_array(values, "values"))
        if not fit.discrete or not len(x) or (x % 1 != 0).any() or x[0] < 0:
            raise InputError("probability takes one or more counts, for a model of counts.")
        chance = Quantity(lambda theta: fit.density(theta, x).sum(axis=1), (0, 1))
        return self._project({"the probability": chance})[0]

    def band(self, values: Any = None) -> pd.DataFrame:
        """The least and greatest fitted density or probability at each value, over the set."""
        return self._band(values, rough=False)

    def _band(self, values: Any, rough: bool) -> pd.DataFrame:
        fit = self._fit()
        x = fit.grid() if values is None else np.atleast_1d(as_array(values, "values"))
        if x.ndim > 1 or not np.isfinite(x).all() or (fit.discrete and (x % 1 != 0).any()):
            raise InputError(
                "band takes a list of finite values; whole ones for a model of counts."
            )
        functions = [lambda theta, at=at: fit.density(theta, at)[:, 0] for at in x[:, None]]
        limits = 0, 1 if fit.discrete else math.inf
        names = [f"the band at {at:g} (entry {k})" for k, at in enumerate(x)]
        quantities = {name: Quantity(f, limits) for name, f in zip(names, functions, strict=True)}
        found = self._project(quantities, pieces=False, rough=rough)
        estimate = self.test.estimate
        columns = {
            "lower": [projection.lower for projection in found],
            "upper": [projection.upper for projection in found],
            "estimate": np.nan if estimate is None else fit.density(estimate[None], x)[0],
        }
        return pd.DataFrame(columns, index=pd.Index(x, name="value"))

    def _fit(self) -> Fit:
        if (fit := self.test.fit) is None:
            raise InputError("This needs a model with a density for one variable.")
        return fit

    def sample(self, n: int, seed: int = 0) -> Array:
        """n exact members, about uniform over the set. Single points count only if that is all."""
        return self._explored.sample(whole(n, "n", 0), generator(seed, "sample"))

    def volume(self) -> Volume:
        """The `fraction` of the space that the exact set fills, and its `standard_error`."""
        return self._explored.volume

    @property
    def points(self) -> Array:
        """The single points of the space that are members, (k, P). They have no volume."""
        return self._explored.points.copy()

    @property
    def audit(self) -> Audit:
        self._warn(self._explored.audit_doubts)
        return self._explored.audit

    @property
    def history(self) -> pd.DataFrame:
        """A row a round. `validation_error` is the mean error in score near the boundary."""
        return pd.DataFrame(list(self._build.history), columns=_HISTORY)

    @property
    def warnings(self) -> list[str]:
        doubts = self._explored.audit_doubts + self._explored.interval_doubts
        self._warn(doubts)
        return self.test.warnings + doubts

    def summary(self) -> dict[str, Any]:
        """What `print` shows, as plain JSON values."""
        from sbi_rui.report.summary import summarise

        return summarise(self)

    def refine(
        self, budget: int, *, rounds: int | None = None, n_jobs: int = 1, progress: bool = True
    ) -> "ConfidenceSet":
        """A new set that has spent `budget` more exact tests. This one is left as it is."""
        from sbi_rui.sets.build import finish

        plan = self._build.settings.plan + plan_rounds(budget, rounds, usual=4)
        build = replace(self._build, settings=replace(self._build.settings, plan=plan))
        return finish(run_rounds(build, workers(n_jobs), progress), n_jobs)

    def enlarge(self, epsilon: float, **options: Any) -> "ConfidenceSet":
        """All θ within (ν + 1)ε of a member. The `options` go to `build_set`.

        It covers the projection itself if the divergence is a metric, in which the truth lies
        within `epsilon` of the model.
        """
        from sbi_rui.sets.build import build_set
        from sbi_rui.splitting.enlargement import EnlargedTest

        if not len(self._explored.geometry.members):
            raise InputError("None found: no search reached a member, so there is none to enlarge.")
        test = EnlargedTest.around(self._explored.geometry, epsilon, self.alpha)
        options.setdefault("seed", self._build.settings.seed)
        return build_set(test, alpha=self.alpha, **options)

    def plot(
        self, parameters: Sequence[str] | None = None, *, truth: Any = None, ax: Any = None
    ) -> "Figure":
        """The p-value curve of one parameter, or a corner plot of the set's projections.

        `ax` is a Figure to draw on, one Axes for one or two parameters, or a square array of Axes.
        """
        from sbi_rui.report.corner import plot_set

        return plot_set(self, parameters, truth, ax)

    def plot_fit(self, *, ax: "Axes | None" = None) -> "Figure":
        """The data, with the band of the distributions in the set."""
        from sbi_rui.report.plots import plot_fit

        return plot_fit(self, ax)

    def plot_rounds(self, *, ax: "Axes | None" = None) -> "Figure":
        """The scores of each round's labels, closing in on the boundary."""
        from sbi_rui.report.plots import plot_rounds

        return plot_rounds(self, ax)

    def report(self, path: Path, *, configuration: str | None = None) -> None:
        """Write one self-contained page. `configuration` is shown as the way to reproduce it."""
        from sbi_rui.report.page import write_report

        write_report(self, path, configuration)

    def save(self, path: Path) -> None:
        """Write one file, atomically and without pickle, for `load`."""
        from sbi_rui.storage.saved_set import save

        save(self._build, path)

    def __repr__(self) -> str:
        return f"<ConfidenceSet of {', '.join(self.space.names)} at alpha={self.alpha:g}>"

    def __str__(self) -> str:
        from sbi_rui.report.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from sbi_rui.report.page import as_table

        return as_table(self)
