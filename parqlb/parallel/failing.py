"""End a failed program with one message, whether all ranks failed or only some."""

import time
from collections.abc import Callable

from parqlb.parallel.world import World

PATIENCE_SECONDS = 2.0


class FailureLine:
    """Made collectively while all is well: a communicator that no other message can block."""

    def __init__(self, world: World) -> None:
        self._world = World(world.comm.Dup()) if world.size > 1 else world

    def fail(self, status: int, report: Callable[[], None]) -> int:
        """Call `report` on one rank, and return the status with which all are to exit.

        If the other ranks do not fail too, they are waiting for this one, and the job is aborted.
        """
        world = self._world
        if world.size > 1 and not self._all_arrive():
            report()
            world.abort(status)
        if world.is_root:
            report()
        return world.broadcast(status)

    def _all_arrive(self) -> bool:
        # Higher ranks wait longer, so that the lowest one that failed speaks for the rest.
        world = self._world
        deadline = time.monotonic() + PATIENCE_SECONDS * (1 + 3 * world.rank / world.size)
        barrier = world.comm.Ibarrier()
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True
