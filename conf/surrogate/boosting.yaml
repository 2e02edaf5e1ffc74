_target_: sbi_rui.surrogates.Boosting
trees: 200
