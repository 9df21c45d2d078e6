"""Coefficient tables and compiled kernels behind one interface. No decks, no files."""
