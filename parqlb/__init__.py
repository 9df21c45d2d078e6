"""A quantum lattice Boltzmann solver for the 2D Dirac equation on curved graphene."""
