_target_: sbi_rui.Hellinger
