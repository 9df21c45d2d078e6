"""The quantum lattice Boltzmann schemes, which evolve one linear Dirac cone in time."""
