"""The confidence set and its geometry. Every figure here is confirmed by the exact test."""
