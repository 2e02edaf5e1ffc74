_target_: sbi_rui.EmpiricalBentkus
bounds: null
