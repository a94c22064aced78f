"""Reduce the data to a small factor and a basis.

``summarize`` compresses the pairs of samples in one pass, and ``basis`` chooses the
model's coordinates from the result. ``pod`` finds the leading modes of data that is too
wide for that, or that is read block by block.
"""
