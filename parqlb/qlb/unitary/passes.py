"""The passes over memory of the unitary scheme: how many steps and columns each takes at once.

A pass of n steps needs n layers of ghost sites, and only one exchange of them with the other ranks.
No choice made here changes the bits of the result.
"""

import math
from typing import NamedTuple

from parqlb.compiler.alignment import LINE
from parqlb.parallel.decomposition import Block

# The sizes in this file are chosen for speed.
MOST_STEPS = 16  # in a pass; more of them spread the cost of memory, but need more ghosts
# A pass keeps this much in the cache: about one core's share of L3. Tiles that fit L2 are so narrow
# that starting each row costs more than L2 saves.
_WINDOW_BYTES = 2_000_000
_WIDEST_TILE = 2048  # columns
_WIDEST_STRIP = 64  # sites along y; at twice as many, vectors along y are as fast
_MOST_STRIP_STEPS = 64  # as many as run.halo_steps allows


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
    """Tell whether the grid is so thin along y that vectors should lie along x. All ranks agree."""
    nx, ny = block.shape
    return block.grid[1] == 1 and ny <= min(_WIDEST_STRIP, max(1, nx // 2))


def choose_strip_depth(block: Block) -> int:
    """Return the steps per pass on a thin grid. The thinner it is, the less its ghosts cost."""
    if block.grid[0] == 1:
        return MOST_STEPS
    worth = max(MOST_STEPS, 512 // block.shape[1] // 2 * 2)  # about 512 ghost sites on each side
    return min(worth, _MOST_STRIP_STEPS, block.smallest(0))


def choose_strip_tile(block: Block) -> int:
    """Return the sites along x per tile: one or two rows stay in L1, and shorter tiles are slow."""
    return 256 if block.shape[1] <= 2 else 128


def choose_depth(block: Block) -> int:
    """Return the steps per pass: an even number, up to an eighth of the block's shorter side.

    That is deep enough to hide memory and messages, while the ghosts add little work.
    """
    sides = [block.smallest(axis) for axis in (0, 1) if block.shape[axis] > 1] or [1]
    depth = max(2, min(MOST_STEPS, min(sides) // 8 // 2 * 2))
    # Where the grid is split, the nearest neighbours must be able to fill the ghosts.
    return min([depth, *(block.smallest(axis) for axis in (0, 1) if block.grid[axis] > 1)])


def choose_tile(columns: int, depth: int, table_bytes_per_site: int) -> int:
    """Return the columns per tile, so that a pass's rows and their tables stay in the cache."""
    fitting = min(_WIDEST_TILE, _WINDOW_BYTES // ((depth + 1) * (32 + table_bytes_per_site)))
    tiles = max(1, round(columns / fitting))
    return math.ceil((columns + 2 * depth) / tiles / LINE) * LINE
