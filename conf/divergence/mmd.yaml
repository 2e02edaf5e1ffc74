_target_: sbi_rui.MMD
bandwidth: null
