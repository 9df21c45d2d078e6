"""The kind conductivity."""
