_target_: sbi_rui.GeometricMixture
components: 2
start: 0
prob: null
