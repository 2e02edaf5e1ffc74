_target_: sbi_rui.LinearRegression
intercept: null
coef: null
sd: null
