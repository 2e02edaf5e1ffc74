"""Saved sets and checkpoints. No file holds code, and every released format still opens."""
