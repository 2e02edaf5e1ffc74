"""Functions of θ that people ask about."""
