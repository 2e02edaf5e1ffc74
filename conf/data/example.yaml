# Without a path: simulated Negative Binomial counts, with mean 4 and variance 18.
path: null
