"""Uniform draws from {u in the unit cube: f(u) ≤ level}, however small a part of it that is."""
