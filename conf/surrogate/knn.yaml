_target_: sbi_rui.surrogates.KNN
neighbours: 8
