"""Exploring an exact test from some known members. Nothing here knows a model or a surrogate.

An interval is found in layers. `path` is one run of an optimiser. `climb` repeats it while the
window widens. `scouting` finds members on other islands, and `terrain` sorts them into islands.
`waves` sends a `fleet` of batched climbs from all of those until two agree. `ends` follows
with passes of single climbs where that is needed, and `gaps` does the same inside a range.

Uniform members come from `walkers` and `descent`, which `survey` uses for `volume` and `sampling`.
`geometry` is the front for intervals and `shadows`, and `peak` finds the largest p-value.
"""
