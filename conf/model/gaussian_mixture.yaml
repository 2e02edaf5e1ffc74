_target_: sbi_rui.GaussianMixture
components: 2
covariance: full
mean: null
sd: null
