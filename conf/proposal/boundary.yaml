_target_: sbi_rui.proposals.Boundary
explore: 0.08
