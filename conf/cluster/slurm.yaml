# @package _global_
# -m +cluster=slurm hydra.launcher.partition=NAME: a Slurm job array. Needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

progress: false
hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 1
    mem_gb: 4
    array_parallelism: 64
  job:
    env_set:
      OMP_NUM_THREADS: "1"
