"""The kind transmission."""

TOLERANCE = 1e-4  # by default
