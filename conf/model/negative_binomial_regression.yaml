_target_: sbi_rui.NegativeBinomialRegression
formula: null
intercept: null
coef: null
size: null
