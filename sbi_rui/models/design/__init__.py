"""From a table to a regression's rows: canonical columns, factors, formulas and trials."""
