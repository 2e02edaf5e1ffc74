_target_: sbi_rui.Normal
mean: null
sd: null
