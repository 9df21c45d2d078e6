"""The analysis of runs that have been made. It imports neither MPI nor numba.

Landau levels come from run → signals → peaks → ladder → grid_errors → level_fit, which levels.py
calls in turn. Under a drive, quasi_energies takes the place of the ladder.
"""
