_target_: sbi_rui.SplitLRT
