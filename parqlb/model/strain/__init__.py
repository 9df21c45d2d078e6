"""How a sheet's shape and its displacements change graphene's Dirac cone."""
