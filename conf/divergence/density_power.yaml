_target_: sbi_rui.DensityPower
beta: 0.5
