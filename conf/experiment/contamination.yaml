# @package _global_
defaults:
  - shared
  - _self_

quick: {n: [400], replicates: 32, approximate_replicates: 4, sizes: 1, cases: [3], betas: [0.5]}
full:
  n: [50, 200, 1000, 4000]
  replicates: 1000
  approximate_replicates: 200
  sizes: 21
  cases: [1, 2, 3]
  betas: [0.1, 0.5]
