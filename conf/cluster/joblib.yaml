# @package _global_
# -m +cluster=joblib: a job on each core of this machine. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

progress: false
hydra:
  launcher:
    n_jobs: -1
  job:
    env_set:
      OMP_NUM_THREADS: "1"
