"""A crew is the groups of ranks that work on one set of vectors, such as a subspace.

For dense algebra, each rank holds all vectors on a small block of the grid. For a long recurrence,
each group takes one vector on its own larger blocks, and so needs few halos or none.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from parqlb.errors import InputError, RunError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.groups import Groups
from parqlb.parallel.parcels import Area, exchange
from parqlb.parallel.stopping import StopRequested, give_way
from parqlb.parallel.world import World


class Crew:
    """Some `groups`, none of them idle, on a grid of this `shape`. Methods are collective."""

    def __init__(self, groups: Groups, shape: tuple[int, int]) -> None:
        self.groups, self.world = groups, groups.world
        #: This rank's block among all ranks of the crew, and that within its group.
        self.block, self.group_block = decompose(shape, self.world), groups.block(shape)
        #: The number of vectors that the groups take at a time.
        self.at_once = groups.division.groups
        self._small, self._large = Area.of(self.block), Area.of(self.group_block)
        # What this rank's small block shares with each rank's large one, and the other way round.
        areas = list(enumerate(self.world.gather((self._small, self._large))))
        self._out = {n: a for n, (_, large) in areas if (a := self._small.shared_with(large))}
        self._in = {n: a for n, (small, _) in areas if (a := self._large.shared_with(small))}

    def hand_out(self, vectors: Sequence[np.ndarray]) -> np.ndarray | None:
        """Give each group one of the vectors. Return this group's, or None if they are too few."""
        if self.at_once == 1:
            return vectors[0]
        size = self.groups.division.size
        parcels = {
            rank: vectors[rank // size][area.within(self._small)]
            for rank, area in self._out.items()
            if rank // size < len(vectors)
        }
        if not (arrived := exchange(self.world, parcels)):
            return None
        own = np.empty((len(vectors[0]), *self._large.shape), complex)
        for rank, part in arrived.items():
            own[self._in[rank].within(self._large)] = part
        return own

    def take_back(self, own: np.ndarray | None) -> Sequence[np.ndarray]:
        """Undo `hand_out`: return the vectors of all groups that have one, on the small blocks."""
        if self.at_once == 1 and own is not None:
            return [own]
        parcels = (
            {} if own is None else {n: own[a.within(self._large)] for n, a in self._in.items()}
        )
        arrived, size = exchange(self.world, parcels), self.groups.division.size
        last = max(arrived)
        vectors = np.empty((last // size + 1, len(arrived[last]), *self._small.shape), complex)
        for rank, part in arrived.items():
            vectors[rank // size][self._out[rank].within(self._small)] = part
        return list(vectors)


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
