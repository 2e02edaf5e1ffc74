_target_: sbi_rui.NegativeBinomial
mean: null
size: null
