# @package _global_
defaults:
  - shared
  - _self_

quick: {n: [400], replicates: 32, sizes: 0, components: [2, 3], compared: 6, resamples: 20, pixels: 40}
full:
  n: [1000]
  replicates: 1000
  sizes: 21
  components: [2, 3, 5, 10]
  compared: 200
  resamples: 100
  pixels: 160
