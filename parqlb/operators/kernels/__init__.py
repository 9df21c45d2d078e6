"""The compiled products with the Hamiltonian of one Dirac cone, on the ranks' blocks."""
