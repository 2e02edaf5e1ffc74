_target_: sbi_rui.surrogates.MLP
width: 64
depth: 3
effort: 1.0
