# @package _global_
defaults:
  - shared
  - _self_

quick: {n: [200], replicates: 64, sizes: 1}
full: {n: [40, 100, 400, 2000, 10000], replicates: 1000, sizes: 100}
