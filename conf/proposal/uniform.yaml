_target_: sbi_rui.proposals.Uniform
