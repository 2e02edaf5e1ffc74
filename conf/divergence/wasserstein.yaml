_target_: sbi_rui.Wasserstein
support: null
