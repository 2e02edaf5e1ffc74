"""Where θ lives: `Box` for ranges, `Simplex` for weights, `Product` and `Union` to join them."""

from sbi_rui.spaces.cell import ABOVE_ZERO, Cell, Window
from sbi_rui.spaces.shapes import Box, Product, Simplex, Union
from sbi_rui.spaces.space import Space

__all__ = ["ABOVE_ZERO", "Box", "Cell", "Product", "Simplex", "Space", "Union", "Window"]
