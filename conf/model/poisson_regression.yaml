_target_: sbi_rui.PoissonRegression
intercept: null
coef: null
