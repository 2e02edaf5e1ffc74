_target_: sbi_rui.TotalVariation
