_target_: sbi_rui.MultivariateNormal
dim: null  # the number of columns
mean: null
covariance: null
