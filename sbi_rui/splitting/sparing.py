"""A test as a `total_budget` needs it: with no work on the side that is as expensive as a test."""

import copy

from sbi_rui.protocol import InvertibleTest
from sbi_rui.splitting.base import ModelTest
from sbi_rui.splitting.combined import CombinedTest
from sbi_rui.splitting.single import SplitTest

__all__ = ["sparing"]


def sparing(test: InvertibleTest) -> InvertibleTest:
    """Its fingerprint never reads all the rows. If the model is the user's own code, which is what
    makes a test expensive, the pilot also takes the place of every other fit."""
    if not isinstance(test, ModelTest):
        return test
    test = copy.copy(test)
    test.is_summarised = False
    if isinstance(test, SplitTest | CombinedTest):
        test.is_unfitted = test.model.is_users_code
    return test
