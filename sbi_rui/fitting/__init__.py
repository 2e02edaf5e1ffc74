"""A model and a divergence as each row's loss, with its derivatives and its local minima."""
