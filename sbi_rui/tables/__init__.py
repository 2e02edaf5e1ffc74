"""People's files to columns of numbers. It knows no statistics."""
