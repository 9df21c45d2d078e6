"""The kind conductivity."""

VECTORS = 16  # by default
