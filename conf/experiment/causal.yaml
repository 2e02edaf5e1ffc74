# @package _global_
defaults:
  - shared
  - _self_

quick:
  n: [200]
  replicates: 16
  sizes: 2
  effects: [0.5]
  betas: [1]
  pairs: [76]
  crossfit_pairs: false
  other_splits: 1
  surrogate: knn
  budget: 1000
  audit_budget: 3000
full:
  n: [100, 300, 1000]
  replicates: 500
  sizes: 15
  effects: [0, 0.1, 0.2, 0.5]
  betas: [0.1, 1]
  pairs: [76, 18, 12]
  crossfit_pairs: true
  other_splits: 11
  surrogate: knn  # every end is found by the exact test, so the surrogate only gives starts
  budget: 4000
  audit_budget: 20000
