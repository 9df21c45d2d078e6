"""A crew is the groups of ranks that work on one set of vectors, such as a subspace.

For dense algebra, each rank holds all vectors on a small block of the grid. For a long recurrence,
each group takes its share of the vectors on larger blocks, and so needs few halos or none.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from parqlb.errors import InputError, RunError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.groups import Groups
from parqlb.parallel.parcels import Area, exchange
from parqlb.parallel.stopping import StopRequested, give_way
from parqlb.parallel.world import World

# A group is handed vectors of so many numbers on a rank at a time, or 4 MB. This is a choice: with
# fewer, the ranks wait for each other more often, and more would not stay in the cache.
_NUMBERS_AT_ONCE = 2**18


class Crew:
    """Some `groups`, none of them idle, on a grid of this `shape`. Methods are collective."""

    def __init__(self, groups: Groups, shape: tuple[int, int]) -> None:
        self.groups, self.world = groups, groups.world
        #: This rank's block among all ranks of the crew, and that within its group.
        self.block, self.group_block = decompose(shape, self.world), groups.block(shape)
        self._count = groups.division.groups
        self._small, self._large = Area.of(self.block), Area.of(self.group_block)
        # What this rank's small block shares with each rank's large one, and the other way round.
        areas = list(enumerate(self.world.gather((self._small, self._large))))
        self._out = {n: a for n, (_, large) in areas if (a := self._small.shared_with(large))}
        self._in = {n: a for n, (small, _) in areas if (a := self._large.shared_with(small))}

    def at_once(self, components: int) -> int:
        """Return how many vectors to hand out at a time, which is as many for each group."""
        if self._count == 1:
            return 1
        numbers = components * self.group_block.largest(0) * self.group_block.largest(1)
        return self._count * max(1, _NUMBERS_AT_ONCE // numbers)

    def hand_out(self, vectors: np.ndarray) -> np.ndarray:
        """Deal out some vectors to the groups in turn, and return this group's, if it gets any."""
        if self._count == 1:
            return vectors
        parcels = {
            rank: vectors[self._of_group(rank)][area.within(self._small)]
            for rank, area in self._out.items()
        }
        shape = vectors[self._of_group(self.world.rank)].shape[:2]
        own = np.empty((*shape, *self._large.shape), complex)
        for rank, part in exchange(self.world, parcels).items():
            own[self._in[rank].within(self._large)] = part
        return own

    def take_back(self, own: np.ndarray, vectors: np.ndarray) -> None:
        """Undo `hand_out`: put each group's `own` vectors into those on the small blocks."""
        if self._count == 1:
            vectors[...] = own
            return
        parcels = {rank: own[area.within(self._large)] for rank, area in self._in.items()}
        for rank, part in exchange(self.world, parcels).items():
            vectors[self._of_group(rank)][self._out[rank].within(self._small)] = part

    def _of_group(self, rank: int) -> slice:
        return slice(rank // self.groups.division.size, None, self._count)


@contextmanager
def side_by_side(world: World) -> Iterator[Callable[[], None]]:
    """Let each crew do its own work, so that a stop or a refusal in one is raised on all ranks.

    Long work should call the function that this gives, at which all ranks ask whether to stop.
    """

    def pause() -> None:
        world.max(True)
        give_way(world)

    failure: Exception | None = None
    try:
        yield pause
    except (StopRequested, InputError, RunError) as error:  # which a whole crew raises together
        failure = error
    while world.max(False):  # another crew is at a pause
        try:
            give_way(world)
        except StopRequested as stop:
            failure = failure or stop
    with world.together():
        if failure is not None:
            raise failure
