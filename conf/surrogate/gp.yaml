_target_: sbi_rui.surrogates.GP
width: 2.2
