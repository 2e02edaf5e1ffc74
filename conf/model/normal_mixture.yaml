_target_: sbi_rui.NormalMixture
components: 2
mean: null
sd: null
