"""What the stencil's kernel is told, and where it puts its sums. This needs no numba."""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import LINE, aligned_zeros, padded_width

# The places in a term's row of sums: ⟨bra|T⟩, ⟨T|W|T⟩, |W T|², and T at each probe.
OVERLAP, WILSON_MEAN, WILSON_SQUARE, PROBES = 0, 2, 3, 4
MEASURE_EVERY = 32  # terms; each measurement costs about a product
ROWS_AT_ONCE = 4  # share their neighbours in registers
_PANEL = 48  # rows that are kept times their factors
_WIDEST_TILE = 256  # columns; a panel then stays in the L2 cache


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

    panel: np.ndarray  # the source times the factors of the axis across the rows
    line: np.ndarray  # one row of it times those of the axis along the rows, with its ghosts
    across: np.ndarray  # the differences of each, before the factors are taken out again
    along: np.ndarray
    tile: int


def make_scratch(columns: int, depth: int, has_rows: bool) -> Scratch:
    tiles = -(-columns // _WIDEST_TILE)
    tile = -(-columns // (tiles * LINE)) * LINE
    heights = (_PANEL + 2 * depth if has_rows else 1), 1, ROWS_AT_ONCE, 1
    panel, line, across, along = (
        aligned_zeros((height, 4, padded_width(tile + 2 * LINE))) for height in heights
    )
    return Scratch(panel, line, across, along, tile)
