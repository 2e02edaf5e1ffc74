"""The ends of intervals, each the least value of an objective over a set.

One loop finds them, in `multistart`, tuned by `options`. It draws `starts` from what the `context`
knows of the set and from the islands that `exploration` meets. An `endpoint` collects the results,
and says what may be reported. `search` is the front for all of that. `projection` turns ends and
`gaps` into intervals, with their `active_bounds`. `peak` finds the largest p-value.
"""
