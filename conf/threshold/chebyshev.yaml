_target_: sbi_rui.Chebyshev
variance: null
bounds: null
