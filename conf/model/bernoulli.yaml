_target_: sbi_rui.Bernoulli
prob: null  # a union is a list of pairs: [[0, 0], [0.5, 1]]
