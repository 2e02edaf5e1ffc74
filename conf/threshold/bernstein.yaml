_target_: sbi_rui.Bernstein
variance: null
bounds: null
