"""A simulator as a loss: summaries of a row, an emulator of their mean, and the rounds of both.

`runs` calls the simulator. `learning` trains the `summaries`. `rounds` then closes in on the set,
with θ from `region`, and fits each `process` of the `emulator`.
"""
