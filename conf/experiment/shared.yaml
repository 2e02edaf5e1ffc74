# @package _global_
# What the paper's experiments share. Their keys are checked against experiments/runner.py.
defaults:
  - /experiment_schema
  - override /hydra/sweeper: patient
  - _self_

hydra:
  job:
    name: ${name}
  run:
    dir: results/${name}/${size}
  sweep:
    dir: results/${name}/sweep_${now:%Y-%m-%d_%H-%M-%S}
