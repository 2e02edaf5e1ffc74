_target_: sbi_rui.proposals.Uncertain
width: 2.0
