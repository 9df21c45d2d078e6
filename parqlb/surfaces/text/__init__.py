"""Matrices and tables of heights, and what the words around their numbers state."""
