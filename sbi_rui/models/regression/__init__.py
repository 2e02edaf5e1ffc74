"""Laws of a response, given covariates."""
