"""Local searches for the least value of an `objective` over a set.

`sqp` is the one solver: it takes many starts in one batch, each step a `qp`, in the coordinates of
a `preconditioner`, and with any `side_constraints` of the objective. `widening` follows a result
out of its cell, one of the `windows`. `fallback` needs no gradients, and `feasibility` only looks
for a member.
"""
