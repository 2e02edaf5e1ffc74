_target_: sbi_rui.KL
support: null
