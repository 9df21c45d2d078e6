"""A world of any size in one process, in which a run can be planned but not started."""

import numpy as np

from parqlb.parallel.world import World

#: The numbers of ranks that plans are tried for: round ones, primes and their neighbours.
RANKS = 1, 2, 3, 6, 7, 16, 17, 64, 100, 257, 1024, 4096


class PlannedWorld(World):
    """Rank 0 of `size` ranks that all agree with it."""

    def __init__(self, size):
        super().__init__()
        self.size = size

    def gather(self, item):
        return [item]

    def broadcast(self, item, root=0):
        return item

    def barrier(self):
        pass

    def _reduce(self, array, operation):
        return np.array(array)


def planned_world(monkeypatch, size, room=2**32):
    """Return such a world, in which each rank may use `room` bytes."""
    monkeypatch.setattr("parqlb.parallel.memory.memory_of_node", lambda: room)
    return PlannedWorld(size)
