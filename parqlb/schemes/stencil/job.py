"""What the stencil's kernel is told, and where it puts its sums. This needs no numba."""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import LINE, aligned_zeros, padded_width

# The places in a term's row of sums: ⟨bra|T⟩, ⟨T|W|T⟩, ⟨T|W²|T⟩, and T at each probe.
OVERLAP, WILSON, PROBES = 0, 2, 4
MEASURE_EVERY = 32  # terms; each measurement costs about a product
ROWS_AT_ONCE = 4  # share their neighbours in registers
PANEL = 48  # rows that are prepared for the convolution across them
_WIDEST_TILE = 256  # columns; a panel then stays in the L2 cache
#: The doubles in a plane of a row of the scratch. It is fixed, so a tap's address costs nothing.
PITCH = padded_width(_WIDEST_TILE + 4 * LINE)


class Job(NamedTuple):
    """The products `first` to `stop`, each on the rows `low` to `high` of the padded fields."""

    first: int
    stop: int
    low: int
    high: int
    left: int  # the own columns are left to right
    right: int
    wraps_rows: bool  # the block is its own neighbour, so the kernel fills these ghosts
    wraps_columns: bool
    scale: float  # 2 / radius


class Scratch(NamedTuple):
    """Rows of one tile, each of four planes."""

    panel: np.ndarray  # the source, prepared for the convolution across the rows
    across: np.ndarray  # that convolution
    line: np.ndarray  # a row prepared for the one along it, with its ghosts; and a spare row
    tile: int


def make_scratch(columns: int, has_rows: bool) -> Scratch:
    tiles = -(-columns // _WIDEST_TILE)
    heights = (PANEL + 2 * LINE) * has_rows, ROWS_AT_ONCE, 2
    panel, across, line = (aligned_zeros((height, 4, PITCH)) for height in heights)
    return Scratch(panel, across, line, tile=-(-columns // (tiles * LINE)) * LINE)
