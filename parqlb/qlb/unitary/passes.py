"""A pass over memory: what the kernel is told, and how many steps and columns it takes at once.

No choice of these changes the bits.
"""

import math
from typing import NamedTuple

from parqlb.compiler.alignment import LINE
from parqlb.parallel.decomposition import Block
from parqlb.parallel.halos import deepest_halo

MOST_STEPS = 16
# What a pass keeps in cache: one core's share of L3. Tiles that fit L2 are so narrow that starting
# each row costs more than L2 saves.
_WINDOW_BYTES = 2_000_000
_WIDEST_TILE = 2048
_WIDEST_STRIP = 64  # at twice as many columns, vectors along y are as fast
_MOST_STRIP_STEPS = 64


class Pass(NamedTuple):
    """One pass of the wavefront kernel, which advances the rows `low` to `high` by `steps` steps.

    It reads `steps` more rows on each side. Row i is row i − `source_offset` of its source.
    """

    first_step: int
    steps: int
    sample_every: int
    low: int
    high: int
    source_offset: int
    left: int  # the block's own columns are left to right
    right: int
    tile: int  # the columns in a tile


class StripPasses(NamedTuple):
    """The passes of the strip kernel over a thin grid, each of `depth` steps."""

    first_step: int
    sample_every: int
    depth: int
    wraps: bool  # the kernel fills the ghosts itself; otherwise there is only one pass
    left: int  # the block's own sites along x are left to right
    right: int
    tile: int  # the sites along x in a tile


def is_thin(block: Block) -> bool:
    """Whether the vectors lie along x. All ranks agree."""
    nx, ny = block.shape
    return block.grid[1] == 1 and ny <= min(_WIDEST_STRIP, max(1, nx // 2))


def choose_strip_depth(block: Block) -> int:
    """Steps per pass on a thin lattice. The thinner, the more ghosts a message is worth."""
    if block.grid[0] == 1:
        return MOST_STEPS
    worth = max(MOST_STEPS, 512 // block.shape[1] // 2 * 2)
    return min(worth, _MOST_STRIP_STEPS, block.smallest(0))


def choose_strip_tile(block: Block) -> int:
    """Sites along x per tile: a single row's stay in L1, and shorter runs are slow to start."""
    return 256 if block.shape[1] <= 2 else 128


def choose_depth(block: Block) -> int:
    """Steps per pass: deep enough to hide memory and messages, unless ghosts would dominate."""
    sides = [block.smallest(axis) for axis in (0, 1) if block.shape[axis] > 1] or [1]
    depth = max(2, min(MOST_STEPS, min(sides) // 8 // 2 * 2))
    return min(depth, deepest_halo(block) or depth)


def choose_tile(columns: int, depth: int, table_bytes_per_site: int) -> int:
    """Columns per tile: equal tiles whose rows in flight stay in cache with their tables."""
    fitting = min(_WIDEST_TILE, _WINDOW_BYTES // ((depth + 1) * (32 + table_bytes_per_site)))
    tiles = max(1, round(columns / fitting))
    return math.ceil((columns + 2 * depth) / tiles / LINE) * LINE
