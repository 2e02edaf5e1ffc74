"""Fits, tests and sets give the answers that are on record."""

import pytest

from experiments.recorded_answers import cases, moves


@pytest.mark.long
@pytest.mark.parametrize("name", cases())
def test_an_answer_has_not_moved(name):
    assert list(moves(name)) == []
