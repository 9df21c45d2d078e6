"""The Hamiltonian on the grid, as a sparse matrix and as compiled kernels."""
