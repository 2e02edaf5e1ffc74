_target_: sbi_rui.EmpiricalBernstein
alpha: ${alpha}
bounds: null
