_target_: sbi_rui.proposals.Grid
