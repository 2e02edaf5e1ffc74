# The keys that are not set here take their defaults from the schema: see `sbi-rui --help`.
defaults:
  - command_schema
  - data: example
  - model: geometric_mixture
  - divergence: l2
  - threshold: studentized
  - proposal: boundary
  - surrogate: mlp
  - override /hydra/sweeper: patient
  - _self_

hydra:
  job:
    name: sbi-rui
  run: # to the microsecond, since a cluster starts many commands in one second
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    app_name: sbi-rui
    header: |
      sbi-rui: a confidence set that stays valid when the model is wrong and irregular.

        sbi-rui                                    the example: two Geometrics, under l2
        sbi-rui data.path=counts.csv data.columns=abundance data.counts=taxa model.start=1
        sbi-rui data.path=heights.csv model=normal divergence=density_power
        sbi-rui -m model.components=2,3 seed=0,1   a sweep
