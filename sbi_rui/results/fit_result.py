"""A fit: estimates, intervals and p-values, with no build."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from sbi_rui.core.arrays import Array, fraction, positive, whole, workers
from sbi_rui.core.errors import InputError, warn
from sbi_rui.core.pickling import Picklable
from sbi_rui.core.seeds import generator
from sbi_rui.divergences import Divergence
from sbi_rui.fitting.certified import require_sized
from sbi_rui.models import Model
from sbi_rui.models.base import as_model
from sbi_rui.models.conditional import ConditionalModel, as_conditional
from sbi_rui.models.custom.emulated import Emulated
from sbi_rui.models.design.terms import coefficients_of
from sbi_rui.models.quantities.named import Named, all_named, meaning_of
from sbi_rui.models.quantities.responses import Responses
from sbi_rui.proposals import FOR_EMULATORS, as_proposal
from sbi_rui.report.findings import Answer, Findings, Focus
from sbi_rui.report.text import as_text
from sbi_rui.results.component_count import components_of
from sbi_rui.results.fitted import Fitted
from sbi_rui.results.focusing import Focusing
from sbi_rui.results.observations import Observations
from sbi_rui.results.posterior import posterior_at
from sbi_rui.sharp.guard import FoldTest
from sbi_rui.sharp.making import local_fits_to
from sbi_rui.sharp.tests import SharpTest
from sbi_rui.simulation.making import FOR_A_FIT
from sbi_rui.simulation.runs import Running
from sbi_rui.splitting.base import details_of
from sbi_rui.splitting.counting import ComponentCount
from sbi_rui.splitting.given import Checked, unpacked
from sbi_rui.thresholds import Studentized

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sbi_rui.results.fit_pictures import Pictures

__all__ = [
    "FitResult",
    "as_table",
    "findings_of_fit",
    "fit",
    "fitted_of",
    "observations_of",
    "responses_of",
]

_NEARBY = 4  # directions from the fit. More would show more θ at which a slope fails, at more cost.


def fit(
    data: Any,
    model: Model,
    *,
    divergence: str | Divergence | None = None,
    counts: Any = None,
    groups: Any = None,
    alpha: float = 0.05,
    seed: int = 0,
    effort: float = 1.0,
    n_jobs: int = 1,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    proposal: Any = "spread",
) -> "FitResult":
    """Fit a model to all the rows, for intervals and p-values that hold even if it is wrong.

    Args:
        data: The rows. For a regression, `(X, y)`, or one DataFrame if it has a formula.
        model: A family with a density that is smooth in θ, or a `Simulator`. It need not hold the
            truth.
        divergence: What "closest" means: "kl", "density_power" or "l2", by name or as an object.
            By default it is "kl", or for a `Simulator`, "summaries".
        counts: Each row's frequency, or a column's name.
        groups: Each row's label, or a column's name. Rows with one label need not be independent.
        alpha: Each interval has confidence 1 − α, by itself.
        seed: Decides a `Simulator`'s draws. No other model's estimates or intervals depend on it.
        effort: Scales the search for local fits.
        n_jobs: For a `Simulator`: joblib workers; −1 for all.
        progress: For a `Simulator`: whether to show a progress bar.
        checkpoint: For a `Simulator`: a file that keeps its rows, and is resumed from if it exists.
        proposal: For a `Simulator`: where to simulate. A name, an object with `propose`, or a
            distribution. It changes the intervals' width, and not what they cover.
    """
    alpha, effort = fraction(alpha, "alpha"), positive(effort, "effort")
    seed, given = whole(seed, "seed", 0), unpacked(as_model(model), data, counts, groups)
    how = Running(seed, workers(n_jobs), progress, checkpoint, as_proposal(proposal, FOR_EMULATORS))
    local_fits, rows = local_fits_to(model, given, divergence, how, FOR_A_FIT)
    if isinstance(emulated := local_fits.model, Emulated) and emulated.simulator is not None:
        as_given = rows._replace(rows=emulated.simulator.read(given.data).copy())
        observations = Observations.of(emulated.simulator, given.data, as_given)
    else:
        observations = Observations.of(local_fits.model, given.data, rows)
    return FitResult(
        Fitted(local_fits.with_effort(effort)), observations, rows, alpha, effort, seed
    )


class FitResult(Picklable):
    """It comes from `fit`. Each answer is worked out when it is first asked for.

    It has its own copy of the data, and can be pickled.

    Attributes:
        model: The model, with whatever it has learned from the data.
        alpha: Each interval has confidence 1 − α.
        effort: As it was given to `fit`.
    """

    def __init__(
        self,
        fitted: Fitted,
        data: Observations,
        rows: Checked,
        alpha: float,
        effort: float,
        seed: int,
    ) -> None:
        self.model: Model = data.model
        self.alpha, self.effort = alpha, effort
        self._fitted, self._data, self._rows, self._seed = fitted, data, rows, seed
        self._said, self._kept = set[str](), dict[Any, Focusing]()
        self._say(fitted.warnings)

    @cached_property
    def test(self) -> SharpTest:
        """The sharp test on the same data, for `build_set`."""
        self._fitted.require_unchanged()
        require_sized(self.model)
        guard = FoldTest(self._fitted.local_fits, Studentized(), self._seed, origin=self._rows)
        return SharpTest(guard)

    @property
    def simulations(self) -> int:
        """The rows that were simulated for this fit. Only a `Simulator` has any."""
        model = self._fitted.model
        return model.simulations.rows if isinstance(model, Emulated) else 0

    @property
    def misfit(self) -> float:
        """For a `Simulator`, the p-value of the test that it is right; and else NaN."""
        return self._fitted.misfit

    def _say(self, diagnostics: list[str]) -> None:
        for text in [text for text in diagnostics if text not in self._said]:
            self._said.add(text)
            warn(text)

    def _focusing(self, quantities: Any) -> Focusing:
        self._fitted.require_unchanged()
        asked = self._fitted.named(quantities)
        key = tuple(map(self._key_of, asked))
        if key not in self._kept:
            self._kept[key] = Focusing(self._fitted, asked, self.alpha)
        self._say(self._kept[key].diagnostics)
        return self._kept[key]

    def _key_of(self, quantity: Named) -> Any:
        """A user's function is known by its values, since it may have changed since it was seen."""
        if not callable(quantity.asked):
            return quantity.name, quantity.asked
        return quantity.name, id(quantity.asked), quantity.values(_nearby(self._fitted)).tobytes()

    def table(self, quantities: Any = None) -> pd.DataFrame:
        """By quantity: `estimate`, `lower`, `upper` and `at_edge`, as from `confint`, and then:

        `p_value` is against 0, and NaN where that means nothing. `usual_lower` and `usual_upper`
        are the sandwich interval's, and NaN where there is none. `basis` is "profile", or
        "widened" where the data determine too little for the plain cut.
        """
        return _table_of(self._focusing(quantities))

    def p_value(self, quantity: Any, value: Any = 0) -> float:
        """For the hypothesis that the quantity has this value at the closest fit.

        It is the least α at which the quantity's interval leaves the value out. A list of
        quantities, or a term's name for all its coefficients, tests that each has its value: one
        for all, or a list. That takes the least of their p-values, times their number.
        """
        asked = list(quantity) if isinstance(quantity, list | tuple) else [quantity]
        asked = [part for each in asked for part in self._coefficients_of(each) or [each]]
        values = list(value) if np.ndim(value) else [value] * len(asked)
        if len(values) != len(asked) or not all(isinstance(v, Real) and v == v for v in values):
            raise InputError(f"value must be a number, or one for each quantity, not {value!r}.")
        p_values = self._focusing(asked).p_values(list(enumerate(map(float, values))))
        return min(len(p_values) * min(p_values), 1.0)

    def _coefficients_of(self, name: Any) -> list[str]:
        """Those of a term such as "arm" or "arm:dose", unless that is one parameter's name."""
        model, parameters = self.model, self._fitted.space.names
        if not (isinstance(name, str) and isinstance(model, ConditionalModel)):
            return []
        every = coefficients_of(name, terms := model.formula_terms())
        coefficients = [each for each in every if each in parameters]
        if not coefficients or name in coefficients:
            return []
        if name in parameters:
            raise InputError(
                f"{name!r} is both a parameter and a factor. Write '`{name}`' for the parameter, "
                f"or 'C({name})' for the factor."
            )
        functionals = model.functionals() if any(term.is_named(name) for term in terms) else {}
        return [
            f"sorted_{each}" if f"sorted_{each}" in functionals else each for each in coefficients
        ]

    def _require_a_mean(self, rows: Array) -> None:
        fitted, fit = self._fitted, self._fitted.estimate[None]

        def extremes() -> torch.Tensor:
            parameters = all_named(None, None, fitted.space)
            intervals = Focusing(fitted, parameters, self.alpha).intervals
            ends = [each.witnesses for each in intervals if not each.at_edge]
            return torch.tensor(np.vstack([fit[:0], *ends]))

        as_conditional(self.model).require_a_mean(torch.tensor(fit), torch.tensor(rows), extremes)

    def _answered(self, quantities: list[Named]) -> pd.DataFrame:
        focusing = Focusing(self._fitted, quantities, self.alpha)
        self._say(focusing.diagnostics)
        return _table_of(focusing)

    def predict(self, new: Any, *, time: float | None = None) -> pd.DataFrame:
        """The `table` of a regression's mean response at each of the `new` rows, with their index.

        For successes out of trials it is the chance of a success. A survival model's mean may be
        infinite, so it gives the median time of those who are not cured; or with a `time`, the
        chance of having no event by then.
        """
        responses, new = (
            responses_of(self, time),
            as_conditional(self.model).covariate_table(new),
        )
        self._require_a_mean(responses.coded(new))
        return self._answered(responses.predictions(new)).set_axis(new.index)

    def effects(self, columns: Any = None, *, time: float | None = None) -> pd.DataFrame:
        """The `table` of each covariate's average marginal effect on what `predict` gives.

        A number gets its slope, a column of 0 and 1 the contrast of those, and each level of a
        factor its contrast with the first level. All are averages over the sample's own rows, each
        weighted by its count and its trials. The covariates count as fixed.
        """
        responses = responses_of(self, time)
        self._require_a_mean(self._data.rows)
        return self._answered(responses.effects([columns] if isinstance(columns, str) else columns))

    def posterior(self) -> pd.DataFrame:
        """For a mixture, each row's chance of belonging to each component, at the fit.

        The components are numbered as the `sorted_` quantities number them.
        """
        self._fitted.require_unchanged()
        chances, order = posterior_at(self.model, self._fitted.estimate, self._data.rows)
        names = [f"component_{k + 1}" for k in range(len(order))]
        return pd.DataFrame(chances, self._data.index, names)

    @cached_property
    def local_fits(self) -> pd.DataFrame:
        """The local minima that were found, the best first: the `loss`, and each parameter.

        The loss is the sum over the rows. Under `kl` it is minus the log likelihood.
        """
        self._fitted.require_unchanged()
        local_fits = self._fitted.local_fits
        table = pd.DataFrame(
            [fit.theta for fit in self._fitted.minima], columns=list(local_fits.space.names)
        )
        losses = [local_fits.loss.unit * fit.value for fit in self._fitted.minima]
        table.insert(0, "loss", losses, allow_duplicates=True)
        return table

    def count_components(self) -> ComponentCount:
        """For a built-in mixture, the fewest components whose best fit lies within the wider cut.

        It uses all the rows, and so has more power than `count_components`, but rests on
        simulation.
        """
        self._fitted.require_unchanged()
        return components_of(self._fitted, self.alpha)

    def _pictures(self, band: bool) -> "Pictures":
        from sbi_rui.results.fit_pictures import Pictures

        def ends(quantities: list[Named]) -> Array:
            intervals = Focusing(self._fitted, quantities, self.alpha).intervals
            return np.array([(interval.lower, interval.upper) for interval in intervals])

        self._fitted.require_unchanged()
        shown = self._data, partial(responses_of, self, None), ends if band else None
        return Pictures(self._fitted, *shown, self.alpha)

    def plot_fit(self, along: str | None = None, ax: Any = None, *, band: bool = True) -> "Figure":
        """The data and the fit, in the picture that suits the model.

        A regression's mean is drawn against the covariate `along`, with one curve for each
        combination of the others; or if those are over six, at their medians and commonest levels.
        The `band` joins intervals that each hold by themselves, and not all at once.
        """
        return self._pictures(band).chosen(along)(ax=ax)

    def plot_mixing(self, ax: Any = None) -> "Figure":
        """For a mixture of one variable: `weight_below` against a component's mean, with its
        band."""
        from sbi_rui.report.plots import plot_mixing

        return plot_mixing(self._pictures(band=True).mixing(), ax)

    def plot_profile(self, quantity: Any, ax: Any = None) -> "Figure":
        """The p-value against the quantity's value. Its interval is where that is α or more."""
        from sbi_rui.report.profile import plot_profile
        from sbi_rui.results.profile_picture import profile_picture

        return plot_profile(profile_picture(self._focusing([quantity]), 0, self.alpha), ax)

    def report(self, path: str | os.PathLike[str], quantities: Any = None) -> None:
        """Write one HTML page, with the table, the picture of the fit and some profiles."""
        from sbi_rui.report.page import write_fit_page
        from sbi_rui.results.profile_picture import profiles_drawing

        focusing, drawings = self._focusing(quantities), {}
        with suppress(InputError):  # some models have no picture
            drawings["The fit"] = self._pictures(band=True).chosen(None)
        drawings |= profiles_drawing(focusing, self.alpha)
        write_fit_page(findings_of_fit(self, quantities), drawings, self.local_fits, path)

    @property
    def warnings(self) -> list[str]:
        """Those of the data, and of the intervals that `print` shows."""
        return list(self._focusing(None).diagnostics)

    def __str__(self) -> str:
        return as_text(findings_of_fit(self, None))

    def _repr_html_(self) -> str:
        from sbi_rui.report.html import as_html

        return as_html(findings_of_fit(self, None))

    def __repr__(self) -> str:
        return f"<FitResult of {self.model!r} on {self._fitted.sample.size:,} rows>"


def as_table(
    names: list[str], estimates: Sequence[float], focused: Sequence[Focus]
) -> pd.DataFrame:
    columns = {
        "estimate": estimates,
        "lower": [focus.interval.lower for focus in focused],
        "upper": [focus.interval.upper for focus in focused],
        "at_edge": [bool(focus.interval.at_edge) for focus in focused],
        "p_value": [focus.p_value for focus in focused],
        "usual_lower": [focus.usual[0] for focus in focused],
        "usual_upper": [focus.usual[1] for focus in focused],
        "basis": [focus.basis for focus in focused],
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="quantity"))


def _table_of(focusing: Focusing) -> pd.DataFrame:
    return as_table(
        [quantity.name for quantity in focusing.quantities], focusing.estimates, focusing.focused
    )


def findings_of_fit(result: FitResult, quantities: Any) -> Findings:
    focusing, fitted = result._focusing(quantities), fitted_of(result)  # noqa: SLF001
    answers = [
        Answer(quantity.name, meaning_of(quantity, fitted.model), quantity.limits, estimate, focus)
        for quantity, estimate, focus in zip(
            focusing.quantities, focusing.estimates, focusing.focused, strict=True
        )
    ]
    guarantee = (
        f"Each interval has {100 * (1 - result.alpha):g}% confidence by itself for the model's "
        f"closest fit to the truth (in {fitted.divergence.title}), even if the model is wrong. "
        "That rests on a large-sample argument and simulation."
    )
    of_a_simulator = {} if np.isnan(fitted.misfit) else {"misfit": fitted.misfit}
    return Findings(
        alpha=result.alpha,
        guarantee=guarantee,
        details=details_of(fitted.model, fitted.divergence, fitted.sample) | of_a_simulator,
        divergence=fitted.divergence.title,
        answers=answers,
        warnings=focusing.diagnostics,
        other_fits=focusing.other_fits,
    )


def fitted_of(result: FitResult) -> Fitted:
    return result._fitted  # noqa: SLF001


def observations_of(result: FitResult) -> Observations:
    return result._data  # noqa: SLF001


def responses_of(result: FitResult, time: float | None) -> Responses:
    fitted, data = fitted_of(result), observations_of(result)
    fitted.require_unchanged()
    model, table = as_conditional(fitted.model), data.table()
    mean = model.mean_response(time if time is None else positive(time, "time"))
    far = fitted.space.sample(2 * _NEARBY)
    return Responses(model, mean, table, data.cases, _nearby(fitted), far)


def _nearby(fitted: Fitted) -> Array:
    """The fit, and some θ a few standard errors from it on all sides."""
    best, coordinates = fitted.minima[0], fitted.local_fits.loss.coordinates
    steps = generator(0, "nearby").standard_normal((_NEARBY, len(best.x)))
    steps = np.vstack([0 * best.x, steps, -steps]) / fitted.sample.size**0.5
    return coordinates.theta(coordinates.moved(best.x, steps, coordinates.bounds(best.cell)))
