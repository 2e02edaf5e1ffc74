_target_: sbi_rui.Poisson
rate: null
