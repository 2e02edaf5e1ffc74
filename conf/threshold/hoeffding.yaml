_target_: sbi_rui.Hoeffding
bounds: null
