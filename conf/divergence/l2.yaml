_target_: sbi_rui.L2
