"""The kind spectrum."""

VECTORS, LINE_POINTS = 16, 41  # by default
