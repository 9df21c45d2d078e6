"""Non-blocking exchange of ghost sites between neighbouring blocks.

A padded array has x as its first axis and y as its last, with ghosts on each side of
both. Exchanging y first and then x fills the corners too.
"""

from collections.abc import Callable

import numpy as np

from parqlb.parallel.decomposition import Block


def deepest_halo(block: Block) -> int | None:
    """Return the most ghosts that nearest neighbours can fill, or None if there is no limit."""
    return min((block.smallest(axis) for axis in (0, 1) if block.grid[axis] > 1), default=None)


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
