"""What every layer may use: errors, limits, checked arrays, seeds, threads and the optimiser."""
