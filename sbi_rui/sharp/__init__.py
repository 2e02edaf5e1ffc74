"""Tests that use every row, against rivals that are small steps from θ. They are not the paper's.

At the projection no step inside the model lowers the expected loss, whether or not θ is identified.
`local` tests all steps at once, and `sides` the two that change one quantity most cheaply. Saddles
pass both, so a split test at a small level stays as a guard.
"""
