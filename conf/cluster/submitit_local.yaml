# @package _global_
# -m +cluster=submitit_local: the Slurm set-up, tried on this machine. All jobs start at once.
defaults:
  - override /hydra/launcher: submitit_local

progress: false
hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 1
  job:
    env_set:
      OMP_NUM_THREADS: "1"
