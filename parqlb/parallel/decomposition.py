"""The split of the grid into one block for each rank, and the exchange of their ghost sites.

A padded array has x as its first axis and y as its last, with ghosts on each side of
both. Exchanging y first and then x fills the corners too.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.world import World

#: Chosen so that a slab's temporaries, 2 MB each, stay in cache and small beside the state.
SLAB_SITES = 2**17
# A cut across y costs more than one across x: it shortens the rows that the kernels vectorise,
# and its halo is packed from strided memory and cannot overlap with the sweep. The factor is a
# rough choice.
_Y_CUT_COST = 2


class TooManyRanks(InputError):
    """A grid cannot be split among all ranks. Whoever catches this goes on with fewer."""

    usable: int


@functools.lru_cache(maxsize=1024)
def _grids(shape: tuple[int, int], ranks: int) -> list[tuple[int, int]]:
    nx, ny = shape
    candidates = range(1, min(nx, ranks) + 1)
    return [(px, ranks // px) for px in candidates if ranks % px == 0 and ranks // px <= ny]


def can_split(shape: tuple[int, int], ranks: int) -> bool:
    """Tell whether some grid of so many ranks gives each of them a site."""
    return bool(_grids(shape, ranks))


def rank_grid(shape: tuple[int, int], ranks: int) -> tuple[int, int]:
    """Return the numbers of ranks along x and y that give the cheapest halos."""
    nx, ny = shape
    grids = _grids(shape, ranks)
    if not grids:
        usable = next(n for n in range(min(ranks, nx * ny), 0, -1) if _grids(shape, n))
        error = TooManyRanks(f"{ranks} ranks cannot all have a part of {nx} x {ny} grid points")
        error.usable = usable
        raise error
    return min(grids, key=lambda grid: (grid[0] * ny + _Y_CUT_COST * grid[1] * nx, grid[1]))


def _share(count: int, parts: int, index: int) -> range:
    return range(count * index // parts, count * (index + 1) // parts)


@dataclass(frozen=True)
class Block:
    """One rank's rectangle of sites, at `position` in a periodic `grid` of ranks."""

    shape: tuple[int, int]  # the sites of all blocks together
    grid: tuple[int, int]
    position: tuple[int, int]
    world: World

    @property
    def rows(self) -> range:
        """The global x indices of this block."""
        return _share(self.shape[0], self.grid[0], self.position[0])

    @property
    def columns(self) -> range:
        """The global y indices of this block."""
        return _share(self.shape[1], self.grid[1], self.position[1])

    def smallest(self, axis: int) -> int:
        """Return the fewest sites that any block has along an axis."""
        return self.shape[axis] // self.grid[axis]

    def largest(self, axis: int) -> int:
        """Return the most sites that any block has along an axis."""
        return -(-self.shape[axis] // self.grid[axis])

    def neighbour(self, axis: int, direction: int) -> int:
        """Return the rank of the next block along an axis, in the direction −1 or +1."""
        position = list(self.position)
        position[axis] = (position[axis] + direction) % self.grid[axis]
        return position[0] * self.grid[1] + position[1]

    def sum_before(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Sum `values` over the blocks before this one along an axis. Collective."""
        total = np.zeros_like(values)
        if self.grid[axis] > 1:
            line = self.world.comm.Split(self.position[1 - axis], self.position[axis])
            line.Exscan(np.ascontiguousarray(values), total)
            line.Free()
        return total * bool(self.position[axis])  # MPI leaves the first block's undefined

    def slabs(self, sites: int = SLAB_SITES) -> list[slice]:
        """Cut the local rows into slices of about `sites` sites.

        Every rank gets as many slices, so that each can be one collective call. The last may be
        empty.
        """
        height, count = max(1, sites // self.largest(1)), len(self.rows)
        starts = range(0, self.largest(0), height)
        return [slice(min(start, count), min(start + height, count)) for start in starts]

    def sites_by_slab(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the global rows and columns of each slab that is not empty."""
        slabs = filter(None, (self.rows[slab] for slab in self.slabs()))
        return [(np.asarray(rows), np.asarray(self.columns)) for rows in slabs]


def decompose(shape: tuple[int, int], world: World) -> Block:
    """Return this rank's block. Ranks are numbered row by row, as in MPI's Cartesian topology."""
    grid = rank_grid(shape, world.size)
    return Block(shape, grid, divmod(world.rank, grid[1]), world)


def survey_block(shape: tuple[int, int], world: World) -> Block:
    """Return this rank's block for work that needs no halo. With too many ranks it may be empty."""
    if can_split(shape, world.size):
        return decompose(shape, world)
    return Block(shape, (world.size, 1), (world.rank, 0), world)


class Halos:
    """The exchange that fills an array's ghosts with the (periodic) sites that they stand for."""

    def __init__(self, block: Block, depth: int, depth_y: int | None = None) -> None:
        self.block = block
        self.depths = depth, depth if depth_y is None else depth_y

    def exchange(self, padded: np.ndarray, axis: int) -> None:
        """Fill the ghosts along one axis."""
        self.start(padded, axis)()

    def start(self, padded: np.ndarray, axis: int) -> Callable[[], None]:
        """Post the messages along one axis, and return the call that completes them.

        The edges are copied at once, so the block's own sites may change in between.
        """
        own_rows = slice(self.depths[0], len(padded) - self.depths[0])
        lines = padded if axis == 0 else padded[own_rows].swapaxes(0, -1)
        depth = self.depths[axis]
        count = len(lines) - 2 * depth
        if self.block.grid[axis] == 1:
            for filled in range(0, depth, count):
                width = min(count, depth - filled)
                low, high = depth - filled, depth + count + filled
                lines[low - width : low] = lines[low - width + count : low + count]
                lines[high : high + width] = lines[high - count : high - count + width]
            return lambda: None
        if depth <= self.block.smallest(axis):
            return self._post(lines, axis, 0, depth)
        # Blocks thinner than the halo relay what they have just received.
        for filled in range(0, depth, self.block.smallest(axis)):
            self._post(lines, axis, filled, min(self.block.smallest(axis), depth - filled))()
        return lambda: None

    def _post(self, lines: np.ndarray, axis: int, filled: int, width: int) -> Callable[[], None]:
        """Exchange the `width` ghosts that lie beyond the first `filled` on each side."""
        comm = self.block.world.comm
        assert comm is not None
        depth = self.depths[axis]
        low, high, count = depth - filled, len(lines) - depth + filled, len(lines) - 2 * depth
        ghosts = {-1: lines[low - width : low], +1: lines[high : high + width]}
        edges = {
            -1: lines[high - count : high - count + width],
            +1: lines[low - width + count : low + count],
        }
        # Order "K" keeps the memory order, so that packing y is no transpose.
        inbox = {side: np.empty_like(ghost, order="K") for side, ghost in ghosts.items()}
        outbox = {side: edge.copy(order="K") for side, edge in edges.items()}
        requests = []
        for side in (-1, +1):
            neighbour = self.block.neighbour(axis, side)
            requests.append(comm.Irecv(inbox[side].ravel("K"), neighbour, tag=1 - side))
            requests.append(comm.Isend(outbox[side].ravel("K"), neighbour, tag=1 + side))

        def finish() -> None:
            requests[0].Waitall(requests)
            outbox.clear()  # held until here, since MPI reads it in the background
            for side, ghost in ghosts.items():
                ghost[...] = inbox[side]

        return finish
