"""The profile interval: fit the other parameters, and studentize the rise in the rows' losses.

It needs only a row's loss and a space. `intervals.py` has the whole rule.
"""
