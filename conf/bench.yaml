defaults:
  - proposal: boundary
  - surrogate: mlp
  - override hydra/sweeper: patient
  - _self_

problem: geometric_2  # a name from sbi_rui.bench.problems(), or your_module.your_test
budget: null  # by default the problem's own
fraction: 1.0  # of that budget
rounds: null
target: score
features: auto
seed: 0
every_round: true  # score each round, and not only the last
geometry: false  # also run the audit, the volume and the intervals
data_folder: null  # holds apples.csv and hawaii.csv
references: results/references  # where reference sets are kept between jobs
members: 4000

hydra:
  job:
    name: sbi-rui-bench
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    app_name: sbi-rui-bench
    header: |
      sbi-rui-bench: how well a proposal learns a set, for the exact tests that it spends.

        sbi-rui-bench problem=himmelblau
        sbi-rui-bench -m problem=himmelblau,curve proposal=boundary,lse 'seed=range(5)'
        sbi-rui-bench problem=my_module.my_test proposal=custom proposal._target_=my_module.Mine
