"""Scheme `chebyshev`: exp(−iHt) as a series in the Hamiltonian of high order."""
