_target_: sbi_rui.PoissonRegression
formula: null
intercept: null
coef: null
