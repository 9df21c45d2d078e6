"""Initial states, and the densities that a state has."""
