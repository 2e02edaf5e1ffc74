"""A set's answers about some quantities, each with both kinds of interval."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from sbi_rui.core.errors import InputError
from sbi_rui.models.conditional import ConditionalModel
from sbi_rui.models.quantities.named import Named, all_named, meaning_of
from sbi_rui.report.findings import Answer, Findings, Focus
from sbi_rui.results.exploration import Exploration, diagnostics_of_ends
from sbi_rui.results.fitted import Fitted
from sbi_rui.results.focusing import Focusing
from sbi_rui.results.quantities import estimates_of, searchable, widened
from sbi_rui.results.richness import bound_richness, has_richness
from sbi_rui.search.endpoints.projection import Projection
from sbi_rui.sharp.focused import FocusedTest
from sbi_rui.sharp.making import local_fits_of
from sbi_rui.splitting.base import ModelTest

__all__ = ["Answering", "quantities_for"]

# Rows × the cube of the parameters × quantities, up to which the focused intervals of a loss with
# many minima take under a minute or so. Beyond it they are left for the user to ask for.
_AFFORDABLE = 3e9
_TOO_SLOW = "Focused intervals would take minutes here. confint gives them."


def quantities_for(test: Any, asked: Any) -> list[Named]:
    """By default the model's own list, after any quantity that the test is focused on."""
    quantities = all_named(asked, test.model if isinstance(test, ModelTest) else None, test.space)
    if asked is None and isinstance(test, FocusedTest):
        return [test.quantity, *(other for other in quantities if other.name != test.quantity.name)]
    return quantities


class Answering:
    """What a set says of some quantities. Each part is worked out when it is first asked for."""

    def __init__(self, explored: Exploration, asked: Any = None) -> None:
        self._explored, self._test = explored, explored.test
        self.quantities = quantities_for(explored.test, asked)

    @cached_property
    def simultaneous(self) -> tuple[list[Projection], list[str]]:
        """Each quantity's range over the set, and diagnostics of them."""
        explored, diagnostics = self._explored, list[str]()
        by_parameter, boundary = explored.projections(), explored.build.boundary
        others = [quantity for quantity in self.quantities if quantity.column is None]
        sought = [
            searchable(quantity, self._test, boundary, diagnostics.append, explored.judge)
            for quantity in others
        ]
        with explored.showing("quantities"):
            ranges = explored.ranges(sought, pieces=False) if sought else []
        named = {
            quantity.name: widened(interval, quantity, explored)
            for quantity, interval in zip(others, ranges, strict=True)
        }
        every = [
            named[q.name] if q.column is None else by_parameter[q.column] for q in self.quantities
        ]
        return every, list(dict.fromkeys(diagnostics)) + diagnostics_of_ends(named)

    def _focused(self) -> tuple[Sequence[Focus | None], list[str], str]:
        """The focused intervals, diagnostics of them, and else why there are none."""
        test, none = self._test, [None] * len(self.quantities)
        if not isinstance(test, ModelTest) or test.only_alpha is not None:
            return none, [], ""
        if self._explored.build.is_capped:
            return none, [], "Focused intervals are left out, since they need further exact tests."
        settings = self._explored.build.settings
        try:
            local_fits = local_fits_of(test)
        except InputError:
            return none, [], "Focused intervals do not exist for this model, divergence or rule."
        fitted = Fitted(local_fits.with_effort(settings.effort))
        local = sum(map(fitted.is_local, self.quantities))
        work = len(local_fits.sample.rows) * len(test.space.names) ** 3 * local
        if work > _AFFORDABLE and not local_fits.loss.has_one_minimum:
            return none, [], _TOO_SLOW
        with self._explored.showing("focused_intervals"):
            focusing = Focusing(fitted, self.quantities, settings.alpha)
            focused, diagnostics = focusing.focused, self._news(focusing.diagnostics)
        diagnostics += filter(None, [focusing.rivals])
        return focused, [f"For the focused intervals: {text}" for text in diagnostics], ""

    def _news(self, diagnostics: list[str]) -> list[str]:
        return [text for text in diagnostics if text not in self._explored.warnings()]

    @cached_property
    def findings(self) -> Findings:
        """Without what is known of the set itself, which takes an audit."""
        test, explored, (simultaneous, cautions) = self._test, self._explored, self.simultaneous
        focused, diagnostics, why_not = self._focused()
        richness, model = None, test.model if isinstance(test, ModelTest) else None
        if isinstance(test, ModelTest) and has_richness(test):
            richness, of_richness = bound_richness(test, explored.build.settings.alpha)
            diagnostics += [f"For the richness: {text}" for text in self._news(of_richness)]
        estimates, details = estimates_of(self.quantities, test), test.description.details
        answers = [
            Answer(
                q.name,
                meaning_of(q, model),
                q.limits,
                estimate,
                focus,
                joint,
                explored.confirmed(q.values),
            )
            for q, estimate, focus, joint in zip(
                self.quantities, estimates, focused, simultaneous, strict=True
            )
        ]
        return Findings(
            alpha=explored.build.settings.alpha,
            guarantee=test.guarantee,
            details=details,
            divergence=test.divergence.title if isinstance(test, ModelTest) else None,
            answers=answers,
            cautions=cautions + diagnostics,
            richness=richness,
            why_not_focused=why_not,
            covers_the_closest=test.only_alpha is not None or details.get("nu", 1) == 1,
            labels_can_swap=model is not None and model.components is not None,
            zero_matters=isinstance(model, ConditionalModel),
            is_unfitted=isinstance(test, ModelTest) and test.is_unfitted,
        )
