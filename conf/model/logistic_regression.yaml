_target_: sbi_rui.LogisticRegression
formula: null
intercept: null
coef: null
trials: null
