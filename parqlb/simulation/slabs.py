"""A block's sites, a few rows at a time."""

from collections.abc import Iterator

import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.physics.lattice import Lattice


def slabs_with_coordinates(
    lattice: Lattice, block: Block
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The local rows, x and y of each slab that is not empty."""
    y = lattice.y(block.columns)
    for rows in block.slabs():
        if rows.stop > rows.start:
            yield rows, lattice.x(block.rows[rows]), y
