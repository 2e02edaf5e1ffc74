# Hydra's basic sweeper, but no job's failure stops another. `resume` keeps the jobs that are done.
_target_: hydra_plugins.sbi_rui_sweeper.Sweeper
max_batch_size: null
params: null
resume: false
