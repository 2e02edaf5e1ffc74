"""`build_set`, and the set that it returns."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from scipy import special

from sbi_rui.builder.audit import Audit
from sbi_rui.builder.rounds import Build
from sbi_rui.builder.settings import Settings
from sbi_rui.core.arrays import Array, whole
from sbi_rui.core.errors import InputError
from sbi_rui.core.pickling import Picklable
from sbi_rui.core.seeds import generator
from sbi_rui.models.quantities.named import Probability, Quantile
from sbi_rui.protocol import InvertibleTest
from sbi_rui.report.json_summary import as_json
from sbi_rui.report.text import as_text
from sbi_rui.results import gathering
from sbi_rui.results.answering import Answering
from sbi_rui.results.building import built, refined
from sbi_rui.results.clusters import clusters_picture
from sbi_rui.results.exploration import Exploration
from sbi_rui.results.mixing import mixing_picture
from sbi_rui.results.quantities import band_of, estimates_of, projection_of, table_of
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.search.sampling.volume import Volume
from sbi_rui.spaces import Space
from sbi_rui.splitting.enlargement import EnlargedTest
from sbi_rui.splitting.sparing import sparing
from sbi_rui.storage.saved_set import write_set

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["ConfidenceSet", "answering_for", "build_set"]


def build_set(
    test: InvertibleTest,
    *,
    alpha: float = 0.05,
    budget: int | None = None,
    rounds: int | None = None,
    proposal: Any = "auto",
    surrogate: Any = "auto",
    target: str = "score",
    features: str = "auto",
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    audit_budget: int | None = None,
    total_budget: int | None = None,
    effort: float = 1.0,
) -> "ConfidenceSet":
    """Invert a test: propose θ, label them by the exact test, learn a surrogate, and repeat.

    Args:
        test: From `split_test`, `sharp_test`, `focus`, `SplitTest` or `ScoreTest`.
        alpha: The set has confidence 1 − α.
        budget: The most exact tests to spend on training. By default 1,000 + 1,500 a dimension.
        rounds: How many rounds share the budget; 8 by default.
        proposal: A name, a torch or SciPy distribution, or an object with `propose(round)`.
            "auto" is "boundary", or "uncertain" for a Gaussian process.
        surrogate: "mlp", "gp", "boosting", "knn", or any scikit-learn estimator. "auto" is "mlp",
            or "gp" under a `total_budget` of up to about 1,500.
        target: "score", or the paper's "indicator", which is cut at α and not calibrated.
        features: "fingerprint", "theta", or "auto" for whichever suits the model.
        seed: Decides every random draw, whatever `n_jobs` is.
        n_jobs: joblib workers for the exact tests; −1 for all.
        progress: Whether to show a progress bar, here and in any later step that takes a while.
        checkpoint: A file that is written after each round, and resumed from if it exists.
        audit_budget: About how many exact tests the audit may spend, apart from `budget`.
        total_budget: The most exact tests that the set ever runs. All are run now, and every later
            answer comes from the surrogate, and errs outward.
        effort: Scales every search for the ends of intervals, and for local fits.
    """
    if not isinstance(test, InvertibleTest):
        raise InputError(f"build_set takes a test from split_test or ScoreTest, not {test!r}.")
    if total_budget is None:
        test.require_unchanged()
    else:
        test = sparing(test)
    settings = Settings.checked(
        test,
        alpha=alpha,
        budget=budget,
        rounds=rounds,
        proposal=proposal,
        surrogate=surrogate,
        target=target,
        features=features,
        seed=seed,
        audit_budget=audit_budget,
        total_budget=total_budget,
        effort=effort,
    )
    return ConfidenceSet(built(test, settings, n_jobs, progress, checkpoint), n_jobs, progress)


class ConfidenceSet(Picklable):
    """Every θ that `test` does not reject at level `alpha`. It comes from `build_set` or `load`.

    `contains` and `p_value` are amortized: a surrogate answers, and errs outward. All else runs the
    exact test, when it is first asked for. Under a `total_budget` the surrogate answers everything.
    It also has its `test`, `space`, `alpha` and `guarantee`.
    """

    def __init__(self, build: Build, n_jobs: int = 1, progress: bool = True) -> None:
        self._explored = Exploration(build, n_jobs, progress)
        self._answering = Answering(self._explored)
        self.test: InvertibleTest = build.test
        self.space: Space = build.test.space
        self.alpha: float = build.settings.alpha
        self.guarantee: str = build.test.guarantee

    def contains(self, theta: Any, alpha: float | None = None) -> bool | Array:
        """Whether θ is in the set, or in the set of another level `alpha`."""
        boundary = self.test.boundary(self.alpha if alpha is None else alpha)
        if alpha not in (None, self.alpha):
            self._require_scores(f"at alpha={alpha:g}")
        batch, single = self.space.batch(theta)
        inside = self._explored.amortized(batch) <= boundary
        return bool(inside[0]) if single else inside

    def p_value(self, theta: Any) -> float | Array:
        """The surrogate's, which errs high."""
        self._require_scores("with a p-value")
        batch, single = self.space.batch(theta)
        p = special.ndtr(-self._explored.amortized(batch))
        return float(p[0]) if single else p

    def surrogate_score(self, theta: Any) -> float | Array:
        """The surrogate's own Φ⁻¹(1 − p), with no blind spot mended. It is for comparing builds."""
        batch, single = self.space.batch(theta)
        score = self._explored.amortized.unmended(batch)
        return float(score[0]) if single else score

    def _require_scores(self, asked: str) -> None:
        if self.test.only_alpha is not None:
            raise InputError(f"An enlarged set cannot answer {asked}.")
        if self._explored.build.settings.target == "indicator":
            raise InputError(
                f"A fit to the indicator is a smoothed membership at alpha={self.alpha:g}, and "
                f"cannot answer {asked}. Build with target='score', or ask region.test."
            )

    def intervals(self) -> pd.DataFrame:
        """By parameter: `lower`, `upper`, `estimate` (the pilot) and `at_edge`.

        The intervals hold simultaneously. `project` shows any gaps inside them.
        """
        return self._explored.intervals()

    def quantities(self, quantities: Any = None) -> pd.DataFrame:
        """By quantity: `estimate` (the fit to all rows), `lower`, `upper` and `at_edge`.

        The intervals hold all at once, and together with any others from this set. `quantities` is
        one, a list, or a dict by name, of what `project` takes. By default they are the parameters,
        or for a mixture, quantities that need no labels.
        """
        answering = self._answering_for(quantities)
        intervals, diagnostics = answering.simultaneous
        self._explored.say(diagnostics)
        table = table_of(
            answering.quantities, intervals, estimates_of(answering.quantities, self.test)
        )
        return self._explored.with_confirmed(table, [q.values for q in answering.quantities])

    def _answering_for(self, quantities: Any) -> Answering:
        return self._answering if quantities is None else Answering(self._explored, quantities)

    def project(
        self, name_or_function: str | Probability | Quantile | Callable[[torch.Tensor], Any]
    ) -> Projection:
        """The values of a parameter, or of a function from a (B, P) tensor to (B,), over the set.

        For a model of one variable there are also quantities that need no labels: "mean",
        "median", a `Probability`, a `Quantile`, and names such as "sorted_mean_1".
        """
        return projection_of(self._explored, name_or_function)

    def probability(self, values: Any) -> Projection:
        """The probability that a count is one of `values`, over the set."""
        return projection_of(self._explored, Probability(values))

    def band(self, values: Any = None) -> pd.DataFrame:
        """The least and greatest fitted density or probability at each value, over the set."""
        return band_of(self._explored, values, rough=False)

    def sample(self, n: int, seed: int = 0) -> Array:
        """n exact members, about uniform over the part of the set that lies in the window.

        Single points count only if they are all that there is.
        """
        return self._explored.sample(whole(n, "n", 0), generator(seed, "sample"))

    def volume(self) -> Volume:
        """The `fraction` of the window that the exact set fills, and its `standard_error`."""
        return self._explored.volume

    @property
    def points(self) -> Array:
        """The single points of the space that are members, (k, P). They have no volume."""
        return self._explored.points.copy()

    @property
    def audit(self) -> Audit:
        """How much of the exact set the surrogate holds."""
        return self._explored.audit()

    @property
    def history(self) -> pd.DataFrame:
        """A row a round. `validation_error` is the mean error in score near the boundary."""
        return self._explored.history()

    @property
    def warnings(self) -> list[str]:
        """Those of the test, the audit and the parameters' intervals."""
        return self._explored.warnings()

    def summary(self) -> dict[str, Any]:
        """What `print` shows, as plain JSON values."""
        return as_json(gathering.findings_of(self._explored, self._answering))

    def refine(
        self, budget: int, *, rounds: int | None = None, n_jobs: int = 1, progress: bool = True
    ) -> "ConfidenceSet":
        """A new set that has spent `budget` more exact tests. This one is left as it is."""
        self._explored.amortized.require_unchanged()
        return ConfidenceSet(
            refined(self._explored.build, budget, rounds, n_jobs, progress), n_jobs, progress
        )

    def enlarge(self, epsilon: float, **options: Any) -> "ConfidenceSet":
        """All θ within (ν + 1)ε of a member. The `options` go to `build_set`.

        It covers the projection itself if the divergence is a metric, in which the truth lies
        within `epsilon` of the model.
        """
        if self._explored.build.is_capped:
            raise InputError("A set that was built under a total_budget cannot be enlarged.")
        if not self._explored.projections()[0].pieces:
            raise InputError("None found: no search reached a member, so there is none to enlarge.")
        test = EnlargedTest.around(self._explored.geometry, epsilon, self.alpha)
        options.setdefault("seed", self._explored.build.settings.seed)
        return build_set(test, alpha=self.alpha, **options)

    def plot(
        self, parameters: Sequence[str] | None = None, *, truth: Any = None, ax: Any = None
    ) -> "Figure":
        """The p-value curve of one parameter, or a corner plot of the set's projections.

        `ax` is a Figure to draw on, one Axes for one or two parameters, or a square array of Axes.
        """
        from sbi_rui.report.corner import plot_set

        return plot_set(gathering.set_picture(self._explored, parameters, truth), ax)

    def plot_fit(self, *, ax: "Axes | Figure | None" = None) -> "Figure":
        """The data, with the band of the distributions in the set.

        For a mixture of several variables it shows the components of the fit and of some members.
        """
        from sbi_rui.report.clusters import plot_clusters
        from sbi_rui.report.plots import plot_fit

        if (clusters := clusters_picture(self._explored)) is not None:
            return plot_clusters(clusters, ax)
        return plot_fit(gathering.fit_picture(self._explored), ax)

    def plot_mixing(self, *, ax: "Axes | None" = None) -> "Figure":
        """For a mixture: the band of its cumulative weight against a component's mean."""
        from sbi_rui.report.plots import plot_mixing

        return plot_mixing(mixing_picture(self._explored), ax)

    def plot_quantities(self, quantities: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """A forest plot: each quantity's estimate, and its focused and simultaneous intervals."""
        from sbi_rui.report.forest import plot_forest

        findings = self._answering_for(quantities).findings
        self._explored.say(findings.cautions)
        return plot_forest(findings, ax)

    def plot_rounds(self, *, ax: "Axes | None" = None) -> "Figure":
        """The scores of each round's labels, closing in on the boundary."""
        from sbi_rui.report.plots import plot_rounds

        return plot_rounds(gathering.rounds_picture(self._explored), ax)

    def report(self, path: str | os.PathLike[str], *, configuration: str | None = None) -> None:
        """Write one self-contained page. `configuration` is shown as the way to reproduce it."""
        from sbi_rui.report.page import write_set_page

        write_set_page(*gathering.illustrated(self._explored, self._answering), path, configuration)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically and without pickle, for `load`."""
        write_set(self._explored.build, self._explored.amortized.witnesses, path)

    def __repr__(self) -> str:
        return f"<ConfidenceSet of {', '.join(self.space.names)} at alpha={self.alpha:g}>"

    def __str__(self) -> str:
        return as_text(gathering.findings_of(self._explored, self._answering))

    def _repr_html_(self) -> str:
        from sbi_rui.report.html import as_html

        return as_html(gathering.findings_of(self._explored, self._answering))


def answering_for(region: ConfidenceSet, quantities: Any) -> tuple[Exploration, Answering]:
    """What `gathering` takes, for a summary that opens with these quantities."""
    return region._explored, region._answering_for(quantities)  # noqa: SLF001
