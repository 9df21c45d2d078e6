"""A block's sites, a few rows at a time."""

from collections.abc import Iterator

import numpy as np

from parqlb.parallel.decomposition import Block
from parqlb.physics.lattice import Lattice


def recycle_temporaries() -> None:
    """Make glibc reuse the memory of one slab for the next, which halves the time of set-up.

    It returns freed memory to the system, to be faulted in again, unless that is less than twice
    the largest block freed so far. Blocks count up to 32 MiB.
    """
    np.empty(2**25 - 2**16, np.uint8)


def slabs_with_coordinates(
    lattice: Lattice, block: Block
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The local rows, x and y of each slab that is not empty."""
    y = lattice.y(block.columns)
    for rows in block.slabs():
        if rows.stop > rows.start:
            yield rows, lattice.x(block.rows[rows]), y
