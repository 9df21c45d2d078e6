"""A sheet's shape and its displacements strain graphene, and so change its Dirac cone."""
