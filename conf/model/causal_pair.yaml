_target_: sbi_rui.CausalPair
effect: null
sd: null
center: true
