# @package _global_
defaults:
  - /proposal: boundary
  - /surrogate: mlp
  - _self_

problem: geometric_2
fraction: 1.0  # of the problem's own budget
rounds: null
target: score
features: auto
seed: 0
geometry: false  # also run the audit, the volume and the intervals
data_folder: null  # holds apples.csv and hawaii.csv
references: results/references  # where reference sets are kept between jobs
members: 4000
