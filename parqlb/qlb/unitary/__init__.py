"""The second-order, norm-keeping scheme: rotations, phases and shifts on the grid."""
