"""Studies: coverage over repeated samples, and proposals against known sets."""
