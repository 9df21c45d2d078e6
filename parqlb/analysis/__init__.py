"""Spectra, levels and pictures of a run. Imports without MPI or numba."""
