"""Exploring an exact test from some known members. Nothing here knows a model or a surrogate.

`optimize` has the local searches, `endpoints` the loop that finds the ends of intervals with them,
and `sampling` the Markov chains. `symmetry` has what follows from a mixture's labels. `geometry` is
the front for a built set's intervals and its `pair_projections`. All call the test through `exact`.
"""
