_target_: sbi_rui.proposals.Sobol
