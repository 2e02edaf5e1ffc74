_target_: sbi_rui.LogisticRegression
intercept: null
coef: null
