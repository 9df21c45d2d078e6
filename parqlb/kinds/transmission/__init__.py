"""The kind transmission."""
