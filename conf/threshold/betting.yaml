_target_: sbi_rui.Betting
alpha: ${alpha}
bounds: null
