"""From data to a test: the split, the pilot, and the ways of combining splits."""
