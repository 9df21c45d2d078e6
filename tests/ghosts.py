"""A halo exchange on a plain array."""

import numpy as np

from parqlb.parallel.decomposition import Halos


def with_halo(block, array, depth):
    """A copy of a block's array of shape (..., rows, columns), with filled ghosts around it."""
    margins = [(0, 0)] * (array.ndim - 2) + [(depth, depth)] * 2
    padded = np.pad(array, margins)
    halos = Halos(block, depth)
    for axis in (1, 0):
        halos.exchange(np.moveaxis(padded, -2, 0), axis)
    return padded
