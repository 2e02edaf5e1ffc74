# @package _global_
defaults:
  - shared
  - _self_

quick: {n: 1000, replicates: 64, right: [0, 0.25], contaminated: [0]}
full:
  n: 1000
  replicates: 2000
  right: [0, 0.05, 0.1, 0.15, 0.2, 0.3]
  contaminated: [0, 0.1, 0.2, 0.3, 0.45, 0.6]
