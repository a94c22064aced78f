"""Reduce the data to a small factor and a basis, in one pass."""
