_target_: sbi_rui.proposals.Straddle
width: 1.96
trees: 24
