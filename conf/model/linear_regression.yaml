_target_: sbi_rui.LinearRegression
formula: null
intercept: null
coef: null
sd: null
