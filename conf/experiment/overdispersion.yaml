# @package _global_
defaults:
  - shared
  - _self_

quick:
  n: [200]
  replicates: 64
  sizes: 3
  ratios: [1.32, 10]
  rules: [studentized, hoeffding]
  rules_ratio: 1.32
  rules_n: [200]
  rules_replicates: 4
full:
  n: [200]
  replicates: 1000
  sizes: 51
  ratios: [1.0001, 1.32, 2, 3, 4, 6, 10]
  rules: [studentized, hoeffding, empirical_bernstein, empirical_bentkus, betting]
  rules_ratio: 1.32
  rules_n: [20, 50, 200, 1000, 4000]
  rules_replicates: 200
