"""The rules under which a coverage study goes on: those of the format in which it was begun."""

import re
from dataclasses import dataclass
from typing import Any, cast

from sbi_rui.core.archive import FORMAT_VERSION
from sbi_rui.models import Model
from sbi_rui.models.univariate.normal import unrounded
from sbi_rui.splitting.base import ModelTest
from sbi_rui.storage.migrations import FIRST_RULES, NO_FLOOR, as_in_format, under_a_split_guard

__all__ = ["StudyRules"]

_SPLITS_GUARD = (
    "{} was begun in format 2, so a split test stays its guard. Delete it to start again under "
    "today's guard, which gives narrower answers."
)


@dataclass(frozen=True)
class StudyRules:
    version: int = FORMAT_VERSION

    def model(self, model: Model) -> Model:
        return unrounded(model) if self.version == 1 else model

    def threshold(self, threshold: Any) -> Any:
        return as_in_format(self.version, threshold)

    def test(self, test: ModelTest) -> ModelTest:
        return cast(ModelTest, under_a_split_guard(test)) if self.version == 2 else test

    def settings(self, saved: dict[str, str]) -> dict[str, str]:
        """Those in a file of this format, as they would be written today."""
        threshold = saved["threshold"]
        if self.version == 1:
            threshold = re.sub(r"(jitter=\w+)\)$", r"\1, ceiling=None)", threshold)
        return saved | {"threshold": re.sub(r"(ceiling=[^,]+)\)$", r"\1, floor=False)", threshold)}

    def warnings(self, study: str, threshold: Any, is_sharp: bool) -> list[str]:
        """Of the ways in which the `study` differs from a new one with this `threshold`."""
        if self.version == 1:
            return [FIRST_RULES.format(study)]
        if is_sharp:
            return [_SPLITS_GUARD.format(study)] if self.version == 2 else []
        return [] if self.threshold(threshold) == threshold else [NO_FLOOR.format(study)]
