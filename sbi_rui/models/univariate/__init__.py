"""Models of one variable, alone or as mixtures."""
