"""Uniform members of a set, and its volume, from one family of Markov chains.

`chains` has the Metropolis step. It works in one of two kinds of `coordinates`, with either
`ensemble_moves` or, in a large mixture, `fitted_moves`. Chains reach a set from outside by
`subset_simulation`, or spread from inside it during a `burn_in`. `set_sample` chooses among those
and plain rejection. Its members give fresh `draws`, and the `volume`, with help from `bridges`.
"""
